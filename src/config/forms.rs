//! Sections that can also be written as a single value.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqAccessDeserializer};
use serde::de::{
    Deserialize, Deserializer, Error, IntoDeserializer, MapAccess, SeqAccess, Unexpected, Visitor,
};

use super::yaml::parse_switch;

/// A section that `false` turns off and `true` turns on with its defaults.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Switch<T> {
    #[default]
    Unset,
    Off,
    On(T),
}

impl<T> Switch<T> {
    pub(super) fn on(&self) -> Option<&T> {
        match self {
            Self::On(section) => Some(section),
            Self::Unset | Self::Off => None,
        }
    }
}

impl<'de, T: Deserialize<'de>> Switch<T> {
    /// Reads a switch, a map, or any other text that `short` makes a section of.
    pub(super) fn or_short<D: Deserializer<'de>>(
        deserializer: D,
        expected: &'static str,
        short: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Self, D::Error> {
        match deserializer.deserialize_any(Either(expected, PhantomData))? {
            Ok(section) => Ok(Self::On(section)),
            Err(text) => match parse_switch(&text) {
                Some(true) => T::deserialize(MapDeserializer::new(std::iter::empty::<((), ())>()))
                    .map(Self::On),
                Some(false) => Ok(Self::Off),
                None => (short(text.trim()).map(Self::On))
                    .ok_or_else(|| D::Error::invalid_type(Unexpected::Str(&text), &expected)),
            },
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Switch<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::or_short(deserializer, "true, false or a map of settings", |_| None)
    }
}

/// A section whose most important field may stand in for the whole.
pub(crate) trait Shorthand: Sized {
    const EXPECTED: &str;

    fn from_text(text: &str) -> Result<Self, String>;
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Short<T>(pub(super) T);

impl<T> Deref for Short<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<'de, T: Deserialize<'de> + Shorthand> Deserialize<'de> for Short<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = deserializer.deserialize_any(Either(T::EXPECTED, PhantomData))?;
        written
            .or_else(|text| T::from_text(text.trim()))
            .map(Self)
            .map_err(D::Error::custom)
    }
}

/// A list whose only item may stand alone.
#[derive(Clone, Debug)]
pub(crate) struct OneOrList<T>(Vec<T>);

/// For `deserialize_with`.
pub(super) fn one_or_list<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    OneOrList::deserialize(deserializer).map(|OneOrList(items)| items)
}

impl<T> Default for OneOrList<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for OneOrList<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrList<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrList<T> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("one item, or a list")
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        T::deserialize(text.into_deserializer()).map(|only| Self(vec![only]))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(|only| Self(vec![only]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Self)
    }
}

impl<T: JsonSchema> JsonSchema for OneOrList<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("OneOrList{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let item = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [item, { "type": ["array", "null"], "items": item }] })
    }
}

macro_rules! either_schema {
    ($form:ident, $scalar:tt) => {
        impl<T: JsonSchema> JsonSchema for $form<T> {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                format!("{}{}", stringify!($form), T::schema_name()).into()
            }

            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                json_schema!({ "anyOf": [{ "type": $scalar }, generator.subschema_for::<T>()] })
            }
        }
    };
}
either_schema!(Switch, "boolean");
either_schema!(Short, "string");
either_schema!(SwitchOrShort, ["boolean", "string"]);

/// The schema of what [`Switch::or_short`] reads.
pub(super) struct SwitchOrShort<T>(PhantomData<T>);

/// Reads a map as a `T`, or hands back the scalar that stands in its place.
struct Either<T>(&'static str, PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
    type Value = Result<T, String>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Err(text.to_owned()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(Ok)
    }
}
