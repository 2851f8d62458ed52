//! Pins a type's encoding to a golden file, so that no change to a Rust type alters the protocol by accident.

#[path = "../../../tests/support/generator.rs"]
mod generator;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Wire, codec};

/// A name, with the encodings of made-up values that together have every field and variant.
pub(crate) fn lines<T: Serialize + DeserializeOwned>(name: &str) -> Vec<String> {
    let line = |value: &T| {
        let bytes = codec::encode_any_size(value);
        assert!(codec::decode::<T>(&bytes).is_ok(), "{name} does not decode what it encodes");
        format!("{name} {}", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
    };
    let mut generator = generator::Generator::default();
    generator.has_small_integers = true;
    generator.values::<T>("t").iter().map(line).collect()
}

pub(crate) fn message<W: Wire>() -> Vec<String> {
    lines::<W>(&format!("message-{}", W::KIND.0))
}
