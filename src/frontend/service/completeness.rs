//! What an answer says about the owners that it lacks.

use trawl_node::{Account, Missing, Reason, Stale};

use crate::driver::KILLED;
use crate::frontend::api::{Completeness, Forecast, MissingOwner, StaleOwner, Status};

pub(super) fn of_account(Account { answered, missing, stale, matched, .. }: &Account) -> Completeness {
    let describe = |Stale { name, offer }: &Stale| StaleOwner {
        name: name.clone(),
        source: if offer.is_central { "central" } else { "replica" }.to_owned(),
        age_ms: offer.age.as_millis().try_into().unwrap_or(u64::MAX),
    };
    let live = of(answered.len() + stale.len(), *matched, missing);
    let status = if missing.is_empty() && !stale.is_empty() { Status::Stale } else { live.status };
    Completeness { status, stale: stale.iter().map(describe).collect(), ..live }
}

/// `matched` is about how many rows of the `answered` owners match the filters.
pub(super) fn of(answered: usize, matched: Option<u64>, missing: &[Missing]) -> Completeness {
    let rows = |owner: &Missing| Some(owner.estimate?.matching?.rows as f64);
    let lacking: Option<f64> = missing.iter().map(rows).sum();
    // The share of all matching rows, once those that `chance` expects back are in.
    let share = |chance: &dyn Fn(&Missing) -> f32| {
        let (matched, lacking) = (matched? as f64, lacking?);
        let returning: f64 =
            missing.iter().filter_map(|owner| Some(rows(owner)? * f64::from(chance(owner)))).sum();
        Some(if lacking > 0.0 { (matched + returning) / (matched + lacking) } else { 1.0 })
    };
    let owners_without_history = missing.iter().filter(|owner| chances(owner).is_none()).count();
    let forecast = || {
        let [hour, day, week] =
            [0, 1, 2].map(|at| share(&|owner| chances(owner).map_or(0.0, |chances| chances[at])));
        Some(Forecast { hour: hour?, day: day?, week: week?, owners_without_history })
    };
    Completeness {
        status: if missing.is_empty() { Status::Complete } else { Status::Partial },
        owners: answered + missing.len(),
        missing: missing.iter().map(describe).collect(),
        stale: Vec::new(),
        estimated_share: if missing.is_empty() { Some(1.0) } else { share(&|_| 0.0) },
        forecast: forecast().filter(|_| owners_without_history < missing.len()),
    }
}

/// Of being back within an hour, a day and a week. History says nothing about a lock or a damaged file.
fn chances(owner: &Missing) -> Option<[f32; 3]> {
    Some(owner.estimate?.forecast.filter(|_| owner.is_away())?.chances)
}

pub(super) fn describe(owner: &Missing) -> MissingOwner {
    let reason = match owner.reason {
        Reason::Offline => "offline",
        Reason::Timeout => "timeout",
        Reason::Busy => "busy",
        Reason::Error(_) => "error",
        Reason::Denied => "denied",
    };
    let milliseconds = |duration: std::time::Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
    let away = owner.estimate.filter(|_| owner.is_away());
    MissingOwner {
        name: owner.name.clone(),
        reason: reason.to_owned(),
        estimated_rows: owner.estimate.and_then(|e| e.matching).filter(|m| !m.is_upper_bound).map(|m| m.rows),
        last_seen_ms: if owner.is_away() || owner.reason == Reason::Denied {
            away.map(|estimate| milliseconds(estimate.away))
        } else {
            Some(0)
        },
        expected_back_ms: away
            .and_then(|estimate| estimate.forecast)
            .map(|outlook| milliseconds(outlook.back_in)),
    }
}

/// The warning that goes with the reason `error`.
pub(super) fn trouble(owner: &Missing) -> Option<String> {
    let Reason::Error(message) = &owner.reason else { return None };
    if message == KILLED {
        return Some(format!("{} is missing: {KILLED}", owner.name));
    }
    Some(format!("{} cannot read its database: {message}", owner.name))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use trawl_replica::{Estimate, Matching, ReturnForecast};

    use super::*;

    fn offline(rows: u64, chances: Option<[f32; 3]>) -> Missing {
        let outlook = chances.map(|chances| ReturnForecast { back_in: Duration::from_secs(60), chances });
        let estimate = Estimate {
            matching: Some(Matching { rows, is_upper_bound: false }),
            away: Duration::ZERO,
            forecast: outlook,
        };
        Missing { owner: None, name: String::new(), reason: Reason::Offline, estimate: Some(estimate) }
    }

    #[test]
    fn the_forecast_weighs_each_owner_by_its_rows_and_guesses_nothing() {
        let both = of(3, Some(700), &[offline(200, Some([0.0, 0.5, 1.0])), offline(100, None)]);
        assert_eq!((both.owners, both.estimated_share), (5, Some(0.7)));
        assert_eq!(
            both.forecast,
            Some(Forecast { hour: 0.7, day: 0.8, week: 0.9, owners_without_history: 1 })
        );
        assert_eq!(of(3, Some(700), &[offline(100, None)]).forecast, None);
        assert_eq!(of(3, Some(700), &[Missing { estimate: None, ..offline(0, None) }]).estimated_share, None);
    }
}
