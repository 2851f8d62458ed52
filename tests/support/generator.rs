//! A deserializer that makes values up. It reaches every field and variant of a type, private ones too.

use std::any::type_name;
use std::collections::{BTreeMap, BTreeSet};

use serde::de::value::{Error, StrDeserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

/// Ends a type that contains itself through an option or a list.
const MAX_DEPTH: usize = 64;
/// One packed row that holds the integer 1, since stored bytes may be checked to be rows.
const BYTES: &[u8] = &[1, 2, 5];

#[derive(Default)]
pub(super) struct Generator {
    /// A line for each struct and each enum, with its names on disk.
    pub(super) names: BTreeSet<String>,
    /// For each enum: how often it has been made, and how many variants it has. They take turns.
    enums: BTreeMap<&'static str, (usize, usize)>,
    /// Makes every integer 1, for types that check theirs.
    pub(super) has_small_integers: bool,
    text: String,
    depth: usize,
}

impl Generator {
    /// Values that together have each variant not made before. All their strings are `text`.
    pub(super) fn values<T: DeserializeOwned>(&mut self, text: &str) -> Vec<T> {
        text.clone_into(&mut self.text);
        let mut values = Vec::new();
        while values.is_empty() || self.enums.values().any(|(made, variants)| made < variants) {
            assert!(values.len() < 1000, "some variant within {} is never reached", type_name::<T>());
            values.push(
                T::deserialize(&mut *self).unwrap_or_else(|cause| panic!("{}: {cause}", type_name::<T>())),
            );
        }
        values
    }

    fn note(&mut self, kind: &str, names: &[&str]) {
        let mut names = names.to_vec();
        names.sort_unstable();
        self.names.insert(format!("{kind} {}", names.join(" ")));
    }
}

macro_rules! constants {
    ($($method:ident => $visit:ident($value:expr),)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit($value)
        }
    )*};
}

macro_rules! integers {
    ($($method:ident => $visit:ident($value:expr),)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(if self.has_small_integers { 1 } else { $value })
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Generator {
    type Error = Error;

    integers! {
        deserialize_i32 => visit_i32(i32::MIN),
        deserialize_i64 => visit_i64(i64::MIN),
        deserialize_u8 => visit_u8(u8::MAX),
        deserialize_u16 => visit_u16(u16::MAX),
        // Small enough for the nanoseconds of a duration.
        deserialize_u32 => visit_u32(999_999_999),
        deserialize_u64 => visit_u64(1 << 62),
        deserialize_u128 => visit_u128(1 << 100),
    }

    constants! {
        deserialize_bool => visit_bool(true),
        deserialize_f32 => visit_f32(0.5),
        deserialize_f64 => visit_f64(0.1),
        deserialize_bytes => visit_bytes(BYTES),
        deserialize_byte_buf => visit_bytes(BYTES),
    }

    serde::forward_to_deserialize_any! { i8 i16 char str identifier ignored_any }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom(format!("the generator has yet to learn how to make {}", type_name::<V::Value>())))
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(&self.text)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(Elements { generator: self, left: 1 })
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.depth < MAX_DEPTH { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let length = usize::from(self.depth < MAX_DEPTH);
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.depth += 1;
        let value = visitor.visit_seq(Elements { generator: self, left: length });
        self.depth -= 1;
        value
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note("fields", fields);
        self.deserialize_tuple(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note("variants", variants);
        let (made, _) = self.enums.entry(type_name::<V::Value>()).or_insert((0, variants.len()));
        let name = variants[*made % variants.len()];
        *made += 1;
        visitor.visit_enum(Variant { generator: self, name })
    }
}

struct Elements<'a> {
    generator: &'a mut Generator,
    left: usize,
}

impl<'de> SeqAccess<'de> for Elements<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.generator).map(Some)
    }
}

impl<'de> MapAccess<'de> for Elements<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(&mut *self.generator)
    }
}

struct Variant<'a> {
    generator: &'a mut Generator,
    name: &'static str,
}

impl<'de, 'a> EnumAccess<'de> for Variant<'a> {
    type Error = Error;
    type Variant = &'a mut Generator;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self::Variant), Error> {
        Ok((seed.deserialize(StrDeserializer::<Error>::new(self.name))?, self.generator))
    }
}

impl<'de> VariantAccess<'de> for &mut Generator {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_struct("", fields, visitor)
    }
}
