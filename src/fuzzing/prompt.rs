//! A prompt's prefixes, against other spellings of the same request.

use serde_json::{Value, json};

use super::body::{LIMIT, scan};
use crate::key::body::{Field, Found};

/// A valid request has the same prefixes with its fields reversed and all its text escaped, and
/// keeps them when its conversation goes on.
pub fn prompts(input: &[u8]) -> bool {
    scan(&Field::Prompt, input);
    let Ok(mut request) = serde_json::from_slice::<Value>(input) else {
        return false;
    };
    let Some(respelled) = respell(&request).filter(|text| text.len() < LIMIT / 2) else {
        return false;
    };
    let found = scan(&Field::Prompt, request.to_string().as_bytes());
    assert_eq!(scan(&Field::Prompt, respelled.as_bytes()), found);
    let Some(Found::Prompt(before)) = found else {
        return false;
    };
    assert!(before.is_sorted_by_key(|prefix| prefix.length));

    // The last section, where a message always ends a piece.
    if let Some(input) = request["input"].as_array_mut()
        && input.last().is_some_and(|last| last["role"] == "user")
    {
        input.push(json!({"role": "user", "content": "And then?"}));
        let after = scan(&Field::Prompt, request.to_string().as_bytes());
        let kept = &before[..before.len() - 1];
        assert!(matches!(after, Some(Found::Prompt(after)) if after.starts_with(kept)));
    }
    true
}

/// `None` if an object has both `content` and `text`, which are read in the order that they come.
fn respell(value: &Value) -> Option<String> {
    let quoted = |text: &str| {
        let units = text.encode_utf16().map(|unit| format!("\\u{unit:04X}"));
        format!("\"{}\"", String::from_iter(units))
    };
    Some(match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => {
            let items: Option<Vec<_>> = items.iter().map(respell).collect();
            format!("[ {} ]", items?.join("\n,\t"))
        }
        Value::Object(fields) if fields.contains_key("content") && fields.contains_key("text") => {
            return None;
        }
        Value::Object(fields) => {
            let field = |(name, value): (&String, _)| Some(quoted(name) + " : " + &respell(value)?);
            let fields: Option<Vec<_>> = fields.iter().rev().map(field).collect();
            format!("{{ {} }}", fields?.join(" , "))
        }
        bare => bare.to_string(),
    })
}
