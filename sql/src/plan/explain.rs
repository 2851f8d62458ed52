//! What runs where, in words.

use super::{Finish, Merge, Plan};
use crate::exec::Combine;

/// One line of `EXPLAIN`.
#[derive(Debug, PartialEq)]
pub struct Step {
    pub place: &'static str,
    pub action: String,
}

impl Plan {
    /// `scanners` says who runs the scan, and `relays` where their results are combined.
    pub fn explain(&self, scanners: &'static str, relays: &'static str) -> Vec<Step> {
        let Self { scan, finish, .. } = self;
        let step = |place, action: &str| Step { place, action: action.to_owned() };
        let mut steps: Vec<Step> = scan.fragments.iter().map(|f| step(scanners, &f.sql)).collect();
        if let Some(fragment) = scan.fragments.first() {
            steps.push(step(relays, &describe(&fragment.combine)));
        }
        match finish {
            Finish::Cube { cube, outer } => {
                let sets = cube.sets.len();
                steps.push(step("this peer", "if the groups are many, partition them among the live peers"));
                steps.push(step(
                    "workers",
                    &format!(
                        "hash each of {sets} grouping sets from its smallest parent, into {}",
                        cube.table.name
                    ),
                ));
                steps.extend(outer.explain("workers", "").into_iter().filter(|step| !step.place.is_empty()));
            }
            Finish::Nothing => steps.push(step("this peer", "pass the rows on")),
            Finish::Merge(Merge { sql, .. }) => steps.push(step("this peer", sql)),
            Finish::Original { sql, columns } => {
                if !columns.is_empty() {
                    steps.push(step("this peer", "gather the rows into temporary tables"));
                }
                steps.push(step("this peer", sql));
            }
        }
        steps
    }
}

fn describe(combine: &Combine) -> String {
    match combine {
        Combine::Groups(_) => "merge partial groups".to_owned(),
        Combine::Rows { distinct: None, limit: None, .. } => "collect the rows".to_owned(),
        Combine::Rows { distinct: Some(_), limit: None, .. } => "drop duplicate rows".to_owned(),
        Combine::Rows { distinct: None, limit: Some(limit), .. } => format!("keep the first {limit} rows"),
        Combine::Rows { distinct: Some(_), limit: Some(limit), .. } => {
            format!("keep the first {limit} distinct rows")
        }
    }
}
