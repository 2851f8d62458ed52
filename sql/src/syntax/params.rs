use std::collections::BTreeMap;

use trawl_model::Value;

use crate::base::Error;
use crate::base::limits::{MIB, PARAMETER_BYTES};

/// The values for a statement's parameters.
#[derive(Clone, Debug)]
pub enum Params {
    Positional(Vec<Value>),
    /// Names may come with or without their `:`, `@` or `$`.
    Named(BTreeMap<String, Value>),
}

impl Default for Params {
    fn default() -> Self {
        Self::Positional(Vec::new())
    }
}

/// Never zero.
pub(crate) fn parameter_size(value: &Value) -> usize {
    if let Value::Text(bytes) | Value::Blob(bytes) = value { bytes.len().max(1) } else { 8 }
}

impl Params {
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Positional(values) => values.iter().map(parameter_size).sum(),
            Self::Named(values) => values.values().map(parameter_size).sum(),
        }
    }

    /// One value for each of a statement's parameters, which have these names, in order.
    pub(crate) fn resolve(&self, names: &[Option<String>]) -> Result<Vec<Value>, Error> {
        let wanted = names.len();
        let values = match self {
            Self::Positional(values) if values.len() == wanted => values.clone(),
            Self::Positional(values) => {
                let given = values.len();
                return Err(Error::Sql(format!(
                    "the statement takes {wanted} parameters, but {given} were given"
                )));
            }
            Self::Named(values) => {
                let value_of = |name: &Option<String>| {
                    let name = name.as_deref().unwrap_or("?");
                    let value = values.get(name).or_else(|| values.get(&name[1..])).cloned();
                    value.ok_or_else(|| Error::Sql(format!("no value was given for the parameter {name}")))
                };
                names.iter().map(value_of).collect::<Result<_, _>>()?
            }
        };
        if values.iter().map(parameter_size).sum::<usize>() > PARAMETER_BYTES {
            let limit = PARAMETER_BYTES / MIB;
            return Err(Error::Limit(format!("the parameters of a statement may take {limit} MiB together")));
        }
        Ok(values)
    }
}
