//! A claim of a JSON Web Token, which is not verified.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

/// `text` is a token, perhaps after a scheme such as `Bearer`. The claim is a string or a number.
pub(super) fn find(text: &[u8], name: &str) -> Option<Vec<u8>> {
    let token = text.rsplit(u8::is_ascii_whitespace).next()?;
    let parts: Vec<_> = token.splitn(4, |&byte| byte == b'.').collect();
    let [_, payload, _] = parts[..] else {
        return None;
    };
    let unpadded = payload.split(|&byte| byte == b'=').next()?;
    let claims: Value = serde_json::from_slice(&URL_SAFE_NO_PAD.decode(unpadded).ok()?).ok()?;
    match claims.get(name)? {
        Value::String(text) => Some(text.clone().into_bytes()),
        Value::Number(number) => Some(number.to_string().into_bytes()),
        _ => None,
    }
}
