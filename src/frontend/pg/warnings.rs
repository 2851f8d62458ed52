//! Tells the client where a statement means something else than it would in PostgreSQL.

use trawl_model::Value;
use trawl_sql::literal;

use super::columns::Found;
use super::connection::Connection;
use super::failure::Failure;
use super::inference::{Difference, Literal};
use super::sample::Content;

const SETTING: &str = "trawl.dialect_warnings";
const UTC_NAMES: [&str; 6] = ["utc", "etc/utc", "gmt", "etc/gmt", "z", "0"];

impl Connection {
    /// Before the statement runs, so that a write does not change the columns that are judged.
    pub(super) async fn warn_of_differences(&mut self, differences: &[Difference]) -> Result<(), Failure> {
        if !self.session.settings.is_on(SETTING) {
            return Ok(());
        }
        let mut told = Vec::new();
        for difference in differences {
            if let Some(effect) = self.effect(difference).await?.filter(|effect| !told.contains(effect)) {
                self.warn(&format!("unlike in PostgreSQL, {effect}")).await?;
                told.push(effect);
            }
        }
        Ok(())
    }

    /// Few sorted columns have NULLs, so this waits for the rows.
    pub(super) async fn warn_of_null_order(
        &mut self,
        differences: &[Difference],
        found: &[Found],
    ) -> Result<(), Failure> {
        let shows = |difference: &Difference| matches!(difference, Difference::NullOrder(at) if found.get(*at).is_some_and(|found| found.has_nulls));
        if self.session.settings.is_on(SETTING) && differences.iter().any(shows) {
            self.warn("unlike in PostgreSQL, NULL sorts below every value; add NULLS FIRST or NULLS LAST")
                .await?;
        }
        Ok(())
    }

    async fn effect(&mut self, difference: &Difference) -> Result<Option<String>, Failure> {
        Ok(match difference {
            Difference::Certain(effect) => Some(effect.clone()),
            Difference::IfTemporal(origin, effect) => {
                matches!(self.content(origin).await?, Content::Temporal(_)).then(|| (*effect).to_owned())
            }
            Difference::Literal(string) => self.effect_of_literal(string).await?,
            Difference::Clock => (self.session.get("timezone"))
                .filter(|zone| !UTC_NAMES.contains(&zone.to_lowercase().as_str()))
                .map(|zone| format!("the current date and time are in UTC, not in {zone}; use datetime('now', '+1 hour') or its like")),
            Difference::NullOrder(_) => None,
        })
    }

    async fn effect_of_literal(
        &mut self,
        Literal { text, place, meets_affinity, is_lower_bound }: &Literal,
    ) -> Result<Option<String>, Failure> {
        let written = literal(&Value::text(text.as_str())).unwrap_or_default();
        // Programs store it for a missing value, and PostgreSQL would refuse it.
        if text.is_empty() {
            return Ok(None);
        }
        let reading = self.read_untyped(text, place).await?;
        let is_harmless = |meant: &Value| match meant {
            Value::Text(meant) => {
                meant == text.as_bytes() || (*is_lower_bound && meant.starts_with(text.as_bytes()))
            }
            _ => *meets_affinity && text.trim().parse::<f64>().is_ok(),
        };
        Ok(match reading.value {
            Some(meant) if !is_harmless(&meant) => literal(&meant)
                .map(|meant| format!("{written} is compared as the text that it is; write {meant}")),
            Some(_) => None,
            None => reading.doubt.map(|doubt| format!("{written} {doubt}")),
        })
    }
}
