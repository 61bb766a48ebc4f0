//! Keyword arguments come as one JSON object, and reports go back as one. Both pass through the host
//! crates' own types, so an option or a field that those gain needs no code here.

use pyo3::PyResult;
use pyo3::exceptions::PyTypeError;
use ringsum_operator::RoundRequest;
use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Serialize, forward_to_deserialize_any};
use serde_json::{Map, Value};

use crate::errors::invalid;

/// The arguments that have not been taken yet.
pub struct Keywords(Map<String, Value>);

impl Keywords {
    pub fn parse(json: &str) -> PyResult<Self> {
        serde_json::from_str(json).map(Self).map_err(invalid)
    }

    /// Takes those that are fields of `T`.
    pub fn take<T: DeserializeOwned>(&mut self) -> PyResult<T> {
        Self(self.split(fields::<T>())).rest()
    }

    /// Takes all that are left.
    pub fn rest<T: DeserializeOwned>(self) -> PyResult<T> {
        serde_path_to_error::deserialize(Value::Object(self.0)).map_err(|error| {
            let (path, why) = (error.path().to_string(), error.into_inner().to_string());
            let name = path.strip_prefix("options.").unwrap_or(&path);
            if why.starts_with("unexpected argument") {
                return PyTypeError::new_err(why);
            } else if name == "." {
                return invalid(why);
            }
            if why.starts_with("unknown field") {
                PyTypeError::new_err(format!("unexpected keyword argument '{name}'"))
            } else if why.starts_with("invalid type") {
                PyTypeError::new_err(format!("{name}: {why}"))
            } else {
                invalid(format!("{name}: {why}"))
            }
        })
    }

    /// Takes all as a round to open. Those that are not the request's own are its options.
    pub fn request(mut self) -> PyResult<RoundRequest> {
        let own: Vec<_> =
            fields::<RoundRequest>().iter().copied().filter(|&f| f != "options").collect();
        let mut request = self.split(&own);
        request.insert("options".into(), Value::Object(self.0));
        Self(request).rest()
    }

    fn split(&mut self, names: &[&str]) -> Map<String, Value> {
        names.iter().filter_map(|&name| self.0.remove_entry(name)).collect()
    }
}

/// The names of a struct's fields, which serde tells a deserialiser before it reads anything.
fn fields<T: DeserializeOwned>() -> &'static [&'static str] {
    struct Listener<'a>(&'a mut &'static [&'static str]);

    impl<'de> de::Deserializer<'de> for Listener<'_> {
        type Error = de::value::Error;

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("there is nothing to read"))
        }

        forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut fields = &[][..];
    let _nothing = T::deserialize(Listener(&mut fields));
    fields
}

pub fn json(report: &impl Serialize) -> String {
    serde_json::to_string(report).expect("reports hold only names and numbers")
}
