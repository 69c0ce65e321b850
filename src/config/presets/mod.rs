//! Settings for known applications. Each is a file of a pool's fields, which lie under the pool's own.
//!
//! Once released, a preset places keys the same for good.

use schemars::JsonSchema;
use serde::Deserialize;

macro_rules! presets {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
        pub(super) enum Preset {
            $(#[serde(rename = $name)] $variant,)*
        }

        impl Preset {
            pub(super) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        /// The YAML of the preset called `name`.
        pub(super) fn text(name: &str) -> Option<&'static str> {
            match name {
                $($name => Some(include_str!(concat!($name, ".yaml"))),)*
                _ => None,
            }
        }
    };
}

presets! {
    SocketIo = "socket.io",
    Sockjs = "sockjs",
    Tus = "tus",
    Mcp = "mcp",
    YWebsocket = "y-websocket",
    Gradio = "gradio",
    Openai = "openai",
}
