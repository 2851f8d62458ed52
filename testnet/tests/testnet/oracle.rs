//! Each injected bug is caught, and for the right reason.

use std::time::Duration;

use trawl_index::Policy;
use trawl_testnet::sim::churn::{self, Report, Setup};
use trawl_testnet::sim::{InjectedBug, Links, Question};

use crate::churn::FAULTY;
use crate::index::indexed;
use crate::{OVERLAYS, cases};

const SECOND: Duration = Duration::from_secs(1);

#[track_caller]
fn caught(bug: InjectedBug, setup: Setup, complaint: &str) -> Report {
    let mut reports = (0..8).map(|seed| churn::run(Setup { bug: Some(bug), ..setup }, [seed]));
    let report = reports.find(|report| report.faults.iter().any(|fault| fault.contains(complaint)));
    report.unwrap_or_else(|| panic!("{bug:?} went unnoticed in seeds 0 to 7"))
}

#[test]
fn a_double_count_a_dropped_owner_and_a_scan_damaged_on_the_wire() {
    for bug in [InjectedBug::DoubleCount, InjectedBug::DroppedOwner, InjectedBug::DamagedScan] {
        assert!(caught(bug, FAULTY, "rows in the answer").wrong_answers > 0);
    }
}

#[test]
fn a_write_that_the_index_hides_or_hears_of_late() {
    for bug in [InjectedBug::HiddenWrite, InjectedBug::LateNotice] {
        assert!(
            caught(bug, Setup { index: Some(Policy::Full), ..FAULTY }, "in the answer").wrong_answers > 0
        );
    }
}

#[test]
fn a_copy_that_is_older_than_it_says() {
    assert!(
        caught(InjectedBug::LaggingCopy, Setup { views: true, ..FAULTY }, "in the answer").wrong_answers > 0
    );
}

#[test]
fn an_update_that_leaves_every_count_right() {
    let report = caught(InjectedBug::LostUpdate, FAULTY, "has a sum of");
    assert!(report.faults.iter().all(|fault| fault.contains("has a sum of")), "{report:?}");
}

#[test]
fn a_coordinator_that_names_everyone_missing() {
    let report = caught(InjectedBug::AllMissing, FAULTY, "recall is too low");
    assert_eq!((report.wrong_answers, report.low_recall), (0, 1));
}

#[test]
fn a_member_that_was_never_stored() {
    for (case, bug) in cases().zip([None, Some(InjectedBug::UnsavedMember)]) {
        let (mut network, _) = case.grown(3);
        network.bug = bug;
        let newcomer = network.add(Some(0));
        network.run_for(5 * SECOND);
        assert_eq!(network.audit_disks().is_ok(), bug.is_none(), "{case}");
        (0..=newcomer).for_each(|peer| network.kill(peer));
        network.restart(0);
        network.run_for(20 * SECOND);
        let question = Question::new(0..500).unwrap();
        let request = question.ask(&mut network, 0);
        network.run_for(5 * SECOND);
        let expected = if bug.is_some() { Err("p3 is neither counted nor named".to_owned()) } else { Ok(3) };
        assert_eq!(
            network.judge(&question, request).unwrap().map(|checked| checked.missing),
            expected,
            "{case}"
        );
    }
}

#[test]
fn only_an_owner_out_of_reach_gets_the_long_window() {
    let (coordinator, owner) = (1, 2);
    for (cut, is_excused) in [((5, 6), false), ((owner, 6), false), ((owner, coordinator), true)] {
        let mut network = indexed(OVERLAYS[0], 8, Policy::Full, usize::MAX);
        network.bug = Some(InjectedBug::LateNotice);
        network.links = Links { one_way: [cut].into(), ..Links::default() };
        (0..100).for_each(|_| network.write(owner));
        network.run_for(5 * SECOND / 2);
        let question = Question::new(400..500).unwrap();
        let request = question.ask(&mut network, coordinator);
        network.run_for(5 * SECOND);
        let account = network.request_stats(request).account.as_ref().unwrap();
        assert!(account.pruning.copied.contains(&network.id(owner)), "{cut:?}");
        let checked = network.judge(&question, request).unwrap();
        assert_eq!(checked.is_ok(), is_excused, "{cut:?}: {checked:?}");
    }
}
