//! What an answer lacks, in one line for people.

use std::time::Duration;

use jiff::ZonedDateTime;
use trawl::api::{Completeness, MissingOwner, StaleOwner};

/// How many missing owners the line names. Those with the most rows come first.
const NAMED_OWNERS: usize = 5;

pub(crate) fn describe_partial(completeness: &Completeness, now: &ZonedDateTime) -> String {
    let Completeness { owners, missing, estimated_share, forecast, .. } = completeness;
    let mut line = format!("partial: {} of {owners} owners", owners.saturating_sub(missing.len()));
    if let Some(share) = estimated_share {
        line += &format!(", about {} of the matching rows", percent(*share));
    }
    let mut by_weight: Vec<&MissingOwner> = missing.iter().collect();
    by_weight.sort_by_key(|owner| std::cmp::Reverse(owner.estimated_rows));
    let mut names: Vec<String> =
        by_weight.iter().take(NAMED_OWNERS).map(|owner| describe_owner(owner, now)).collect();
    names.extend((missing.len() > NAMED_OWNERS).then(|| format!("{} more", missing.len() - NAMED_OWNERS)));
    line += &format!("; missing {}", names.join(", "));
    if let Some(forecast) = forecast {
        let [hour, day, week] = [forecast.hour, forecast.day, forecast.week].map(percent);
        line += &format!("; expect {hour} within an hour, {day} within a day, {week} within a week");
    }
    let unforetold =
        missing.iter().filter(|owner| owner.reason == "offline" && owner.expected_back_ms.is_none()).count();
    match unforetold {
        0 => line,
        1 if missing.len() == 1 => line + "; too little history to say when it will be back",
        all if all == missing.len() => line + "; too little history to say when they will be back",
        some => line + &format!("; too little history to say when {some} of them will be back"),
    }
}

/// The oldest copies come first.
pub(crate) fn describe_stale(stale: &[StaleOwner]) -> String {
    let mut by_age: Vec<&StaleOwner> = stale.iter().collect();
    by_age.sort_by_key(|owner| std::cmp::Reverse(owner.age_ms));
    let oldest = roughly(Duration::from_millis(by_age.first().map_or(0, |owner| owner.age_ms)));
    let mut names: Vec<String> = by_age.iter().take(NAMED_OWNERS).map(|owner| owner.name.clone()).collect();
    names.extend((stale.len() > NAMED_OWNERS).then(|| format!("{} more", stale.len() - NAMED_OWNERS)));
    let names = names.join(", ");
    match stale {
        [_] => format!("stale: {names} is offline; used a copy from {oldest} ago"),
        _ => format!("stale: {names} are offline; used copies from up to {oldest} ago"),
    }
}

fn describe_owner(owner: &MissingOwner, now: &ZonedDateTime) -> String {
    let absence = describe_absence(
        owner.last_seen_ms.filter(|_| owner.reason == "offline"),
        owner.expected_back_ms,
        now,
    );
    format!("{} ({}{absence})", owner.name, owner.reason)
}

/// What follows the word "offline": ` 3 h, usually back by 08:00`.
pub(crate) fn describe_absence(
    last_seen_ms: Option<u64>,
    expected_back_ms: Option<u64>,
    now: &ZonedDateTime,
) -> String {
    let away = last_seen_ms.map(|ms| format!(" {}", roughly(Duration::from_millis(ms))));
    let back = expected_back_ms.map(Duration::from_millis).and_then(|wait| {
        let format = if wait < Duration::from_secs(24 * 3600) { "%H:%M" } else { "%a %e %b, %H:%M" };
        Some(format!(", usually back by {}", now.checked_add(wait).ok()?.strftime(format)))
    });
    away.unwrap_or_default() + &back.unwrap_or_default()
}

fn roughly(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ 0..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// Never rounded up to 100%.
pub(crate) fn percent(share: f64) -> String {
    format!("{:.0}%", if share < 1.0 { (share * 100.0).min(99.0) } else { 100.0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(owner: &str, forecast: &str) -> String {
        let json = format!(
            r#"{{"status": "partial", "owners": 16, "stale": [], "estimated_share": 0.912, "forecast": {forecast},
                "missing": [{{"name": "UA", "reason": "offline", "last_seen_ms": 11000000, {owner}}}]}}"#
        );
        describe_partial(&serde_json::from_str(&json).unwrap(), &"2025-03-03T21:00[+01:00]".parse().unwrap())
    }

    #[test]
    fn the_stale_line_gives_the_age_of_the_oldest_copy() {
        let owner =
            |name: &str, age_ms| StaleOwner { name: name.to_owned(), source: "replica".to_owned(), age_ms };
        assert_eq!(describe_stale(&[owner("p3", 8000)]), "stale: p3 is offline; used a copy from 8 s ago");
        assert_eq!(
            describe_stale(&[owner("p3", 8000), owner("p1", 180_000)]),
            "stale: p1, p3 are offline; used copies from up to 3 min ago"
        );
    }

    #[test]
    fn the_line_says_who_how_much_and_when() {
        assert_eq!(
            line(
                r#""expected_back_ms": 39600000"#,
                r#"{"hour": 0.912, "day": 0.999, "week": 1, "owners_without_history": 0}"#
            ),
            "partial: 15 of 16 owners, about 91% of the matching rows; missing UA (offline 3 h, usually back by 08:00); \
             expect 91% within an hour, 99% within a day, 100% within a week"
        );
        assert!(
            line(r#""expected_back_ms": null"#, "null")
                .ends_with("(offline 3 h); too little history to say when it will be back")
        );
    }
}
