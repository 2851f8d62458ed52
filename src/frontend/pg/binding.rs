//! Gives a statement's parameters their values.

use pgwire::api::Type;
use pgwire::messages::extendedquery::Bind;
use trawl_model::Value;

use super::connection::Connection;
use super::failure::Failure;
use super::inference::Kind;
use super::prepared::Parameter;
use super::sample::Content;
use super::untyped::{BOOLEAN_AS_TEXT, Interpretation};
use super::{columns, parameters};

impl Connection {
    pub(super) async fn values(
        &mut self,
        bind: &Bind,
        parameters: &[Parameter],
    ) -> Result<Vec<Value>, Failure> {
        let (given, wanted) = (bind.parameters.len(), parameters.len());
        if given != wanted {
            return Err(Failure::new(
                "08P01",
                format!("the statement takes {wanted} parameters, but {given} were given"),
            ));
        }
        columns::check_formats(&bind.parameter_format_codes, wanted, "parameters")?;
        let mut values = Vec::with_capacity(wanted);
        for (at, (bytes, parameter)) in bind.parameters.iter().zip(parameters).enumerate() {
            let Some(bytes) = bytes else {
                values.push(Value::Null);
                continue;
            };
            let is_binary = columns::is_binary(&bind.parameter_format_codes, at);
            let Interpretation { value, doubt } = self.value(bytes, parameter, is_binary).await?;
            values.push(value.ok_or_else(|| parameters::unreadable(at + 1, &parameter.described))?);
            if let Some(doubt) = doubt {
                self.warn(&format!("parameter ${} {doubt}", at + 1)).await?;
            }
        }
        Ok(values)
    }

    /// There is no value if the bytes are not of the parameter's type.
    async fn value(
        &mut self,
        bytes: &[u8],
        parameter: &Parameter,
        is_binary: bool,
    ) -> Result<Interpretation, Failure> {
        let (Parameter { described, is_declared, place }, encoding) = (parameter, self.encoding());
        // Drivers declare a parameter as text once they have been told that it is, so that says no more than no type.
        if parameters::is_string(described) || !(*is_declared || is_binary) {
            let text = encoding.decode(bytes)?;
            let Interpretation { value, doubt } = match place.kind {
                // A column without affinity stores a string as one.
                Kind::Untyped if *is_declared => Interpretation::default(),
                _ => self.read_untyped(&text, place).await?,
            };
            return Ok(match value.or_else(|| parameters::from_text(&text, described)) {
                Some(number @ (Value::Integer(_) | Value::Real(_))) => {
                    Interpretation { value: Some(number), doubt: None }
                }
                value => Interpretation { value, doubt },
            });
        }
        let value = parameters::decode(bytes, described, is_binary, encoding)?;
        Ok(match &value {
            Some(Value::Text(text)) if parameters::kind_of(described).is_temporal() => {
                let reading = self.read_temporal(&String::from_utf8_lossy(text), place).await?;
                Interpretation { value: reading.value.or(value), ..reading }
            }
            Some(_) if *described == Type::BOOL => {
                let meets_text = match &place.origin {
                    Some(origin) if place.kind.is_undeclared() => {
                        self.content(origin).await? == Content::Text
                    }
                    _ => place.is_text_column(),
                };
                Interpretation { value, doubt: meets_text.then_some(BOOLEAN_AS_TEXT) }
            }
            _ => Interpretation { value, doubt: None },
        })
    }
}
