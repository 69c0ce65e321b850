//! Discovery through the real binary, against dnsmasq and a stand-in Kubernetes API server.

#[path = "../support/mod.rs"]
mod support;

mod dns;
mod dnsmasq;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod pools;
mod system_resolver;
