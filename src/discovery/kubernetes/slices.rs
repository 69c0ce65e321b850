//! Joins a Service's EndpointSlices into one set of backends.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::discovery::v1::{Endpoint, EndpointPort, EndpointSlice};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;

use crate::discovery::report::too_many;
use crate::discovery::{Condition, Found, MAX_MEMBERS, is_name};

pub(super) struct Slices {
    /// The `port` setting: a name or a number.
    port: Option<String>,
    by_name: BTreeMap<String, Slice>,
    service: Option<OwnerReference>,
}

impl Slices {
    pub(super) fn new(port: Option<&str>) -> Self {
        Self {
            port: port.map(str::to_owned),
            by_name: BTreeMap::new(),
            service: None,
        }
    }

    pub(super) fn insert(&mut self, mut slice: EndpointSlice) -> Result<(), String> {
        let name = slice.metadata.name.take().unwrap_or_default();
        let mut owners = slice.metadata.owner_references.take().into_iter().flatten();
        self.service = (owners.find(|owner| owner.kind == "Service")).or(self.service.take());
        let slice = Slice::read(slice, self.port.as_deref());
        self.by_name.insert(name, slice);
        let size = |slice: &Slice| slice.sightings.len().max(1);
        match self.by_name.values().map(size).sum::<usize>() {
            ..=MAX_SIGHTINGS => Ok(()),
            _ => Err(too_many()),
        }
    }

    pub(super) fn remove(&mut self, slice: &EndpointSlice) {
        self.by_name
            .remove(slice.metadata.name.as_deref().unwrap_or_default());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// The Service as an owner that neither controls nor waits for what it owns.
    pub(super) fn service(&self) -> Option<OwnerReference> {
        Some(OwnerReference {
            controller: None,
            block_owner_deletion: None,
            ..self.service.clone()?
        })
    }

    /// The error completes a sentence that starts with the Service.
    pub(super) fn found(&self) -> Result<Vec<Found>, String> {
        let mut by_backend = BTreeMap::<&str, Vec<&Sighting>>::new();
        for sighting in self.by_name.values().flat_map(|slice| &slice.sightings) {
            by_backend.entry(&sighting.name).or_default().push(sighting);
        }
        // Pods with different ports are in different slices, so some may well lack ours.
        let mut unmatched = (self.by_name.values())
            .filter_map(|slice| slice.other_ports.as_ref())
            .peekable();
        if by_backend.is_empty() && unmatched.peek().is_some() {
            let ports: BTreeSet<_> = unmatched.flatten().map(String::as_str).collect();
            let ports = match ports.is_empty() {
                true => "none".to_owned(),
                false => Vec::from_iter(ports).join(", "),
            };
            return Err(match &self.port {
                Some(port) => format!("has no TCP port `{port}` on its pods; they have: {ports}"),
                None => format!("needs `port` to be set; its pods' TCP ports are: {ports}"),
            });
        }
        Ok(by_backend.values().filter_map(|seen| merge(seen)).collect())
    }
}

struct Slice {
    sightings: Vec<Sighting>,
    /// Set if the slice has endpoints but not the wanted port.
    other_ports: Option<Vec<String>>,
}

impl Slice {
    fn read(slice: EndpointSlice, wanted: Option<&str>) -> Self {
        let ports = slice.ports.unwrap_or_default();
        let ports: Vec<_> = ports.iter().filter_map(tcp_port).collect();
        let endpoints = match slice.address_type.as_str() {
            "IPv4" | "IPv6" => slice.endpoints,
            _ => Vec::new(),
        };
        let Some(port) = choose_port(&ports, wanted) else {
            let describe = |&(name, number): &(&str, u16)| match name {
                "" => number.to_string(),
                _ => format!("{name} ({number})"),
            };
            return Self {
                sightings: Vec::new(),
                other_ports: (!endpoints.is_empty()).then(|| ports.iter().map(describe).collect()),
            };
        };
        let read = |endpoint| Sighting::read(endpoint, port);
        Self {
            sightings: endpoints.into_iter().filter_map(read).collect(),
            other_ports: None,
        }
    }
}

fn tcp_port(port: &EndpointPort) -> Option<(&str, u16)> {
    let number = u16::try_from(port.port?).ok().filter(|&port| port != 0)?;
    let is_tcp = port.protocol.as_deref().is_none_or(|name| name == "TCP");
    is_tcp.then(|| (port.name.as_deref().unwrap_or_default(), number))
}

fn choose_port(ports: &[(&str, u16)], wanted: Option<&str>) -> Option<u16> {
    let Some(wanted) = wanted else {
        return (ports.len() == 1).then(|| ports[0].1);
    };
    let number = wanted.parse().ok().filter(|&port| port != 0);
    let named = ports.iter().find(|port| port.0 == wanted);
    // A headless Service need not declare any port.
    let is_offered = |number: &u16| ports.is_empty() || ports.iter().any(|port| port.1 == *number);
    named.map(|port| port.1).or(number.filter(is_offered))
}

/// One endpoint in one slice. A pod has one for each IP family, and more while it changes slices.
struct Sighting {
    name: String,
    /// Tells a pod from its successor of the same name.
    uid: Option<String>,
    ip: IpAddr,
    port: u16,
    zone: Option<String>,
    stage: Stage,
}

/// Where two sightings of one pod differ, the later stage is believed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    NotReady,
    Ready,
    Terminating,
    Stopped,
}

impl Sighting {
    fn read(endpoint: Endpoint, port: u16) -> Option<Self> {
        // The API gives no meaning to further addresses.
        let ip = endpoint.addresses.first()?.parse().ok()?;
        let pod = (endpoint.target_ref)
            .filter(|target| target.kind.as_deref() == Some("Pod"))
            .unwrap_or_default();
        let conditions = endpoint.conditions.unwrap_or_default();
        let serving = conditions.serving.unwrap_or(true);
        Some(Self {
            name: (pod.name.filter(|name| is_name(name)))
                .unwrap_or_else(|| Found::at(ip, port).name),
            uid: pod.uid,
            ip,
            port,
            zone: endpoint.zone.filter(|zone| is_name(zone)),
            stage: match conditions.terminating.unwrap_or(false) {
                true if serving => Stage::Terminating,
                true => Stage::Stopped,
                // `publishNotReadyAddresses` forces `ready`, while `serving` stays truthful.
                false if serving && conditions.ready.unwrap_or(true) => Stage::Ready,
                false => Stage::NotReady,
            },
        })
    }
}

/// Makes one backend of all the sightings of a name, whatever their order.
fn merge(sightings: &[&Sighting]) -> Option<Found> {
    let mut sightings = sightings.to_vec();
    sightings.sort_by_key(|seen| (&seen.uid, std::cmp::Reverse(seen.stage), seen.ip, seen.port));
    // A terminating pod is older than any other of its name.
    let pod = sightings
        .chunk_by(|a, b| a.uid == b.uid)
        .min_by_key(|pod| (pod[0].stage != Stage::Ready, pod[0].stage))?;
    let best = pod[0];
    let first_of = |family: fn(&IpAddr) -> bool| {
        let same_port = pod.iter().filter(|seen| seen.port == best.port);
        same_port.map(|seen| seen.ip).find(family)
    };
    let families = [first_of(IpAddr::is_ipv4), first_of(IpAddr::is_ipv6)];
    let ips: Vec<_> = families.into_iter().flatten().collect();
    Some(Found {
        name: best.name.clone(),
        zone: pod.iter().find_map(|seen| seen.zone.clone()),
        condition: match best.stage {
            Stage::Ready => Condition::Ready,
            Stage::Terminating => Condition::Terminating,
            Stage::NotReady | Stage::Stopped => Condition::NotReady,
        },
        ..Found::host(&ips.first()?.to_string(), best.port, ips)
    })
}

/// Two families, and room for every endpoint to be in two slices.
const MAX_SIGHTINGS: usize = 4 * MAX_MEMBERS;

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// Reads each endpoint from a slice of its own, in both orders, which must agree.
    fn found(port: Option<&str>, ports: Value, endpoints: &[Value]) -> Result<Vec<Found>, String> {
        let read = |endpoints: Vec<&Value>| {
            let mut slices = Slices::new(port);
            for (index, endpoint) in endpoints.into_iter().enumerate() {
                let is_v6 = endpoint["addresses"].to_string().contains(':');
                let slice = json!({
                    "metadata": {"name": index.to_string()},
                    "addressType": if is_v6 { "IPv6" } else { "IPv4" },
                    "ports": ports,
                    "endpoints": [endpoint],
                });
                slices.insert(serde_json::from_value(slice).unwrap())?;
            }
            slices.found()
        };
        let forwards = read(endpoints.iter().collect());
        assert_eq!(forwards, read(endpoints.iter().rev().collect()));
        forwards
    }

    fn pod(uid: &str, ip: &str, conditions: Value) -> Value {
        let target = json!({"kind": "Pod", "name": "app-0", "uid": uid});
        json!({"addresses": [ip], "conditions": conditions, "targetRef": target})
    }

    fn only(endpoints: &[Value]) -> Found {
        let mut found = found(None, json!([{"port": 80}]), endpoints).unwrap();
        assert_eq!(found.len(), 1);
        found.remove(0)
    }

    #[test]
    fn conditions_read_as_the_api_defines_them() {
        use Condition::*;
        for (conditions, expected) in [
            (json!(null), Ready),
            (json!({"ready": false}), NotReady),
            (json!({"ready": true, "serving": false}), NotReady),
            (json!({"ready": false, "terminating": true}), Terminating),
            (json!({"ready": true, "terminating": true}), Terminating),
            (json!({"serving": false, "terminating": true}), NotReady),
        ] {
            let found = only(&[pod("a", "10.0.0.1", conditions.clone())]);
            assert_eq!(found.condition, expected, "{conditions}");
        }
    }

    #[test]
    fn a_stale_slice_cannot_make_a_terminating_pod_ready() {
        let terminating = pod("a", "10.0.0.1", json!({"terminating": true}));
        let found = only(&[terminating, pod("a", "10.0.0.1", json!({}))]);
        assert_eq!(found.condition, Condition::Terminating);
    }

    #[test]
    fn a_successor_replaces_a_terminating_pod_and_inherits_no_address() {
        for ready in [true, false] {
            let found = only(&[
                pod("old", "10.0.0.1", json!({"terminating": true})),
                pod("old", "fd00::1", json!({"terminating": true})),
                pod("new", "10.0.0.2", json!({"ready": ready})),
            ]);
            assert_eq!(found.ips, [IpAddr::from([10, 0, 0, 2])]);
            assert_eq!(found.condition == Condition::Ready, ready);
        }
    }

    #[test]
    fn an_endpoint_without_a_usable_pod_name_is_named_by_its_address() {
        let bare = json!({"addresses": ["fd00::1"]});
        assert_eq!(only(&[bare]).name, "[fd00::1]:80");
        let mut odd = pod("a", "10.0.0.1", json!({}));
        odd["targetRef"]["name"] = "two\nlines".into();
        let broken = [json!({"addresses": []}), json!({"addresses": ["nonsense"]})];
        assert_eq!(only(&[&broken[..], &[odd]].concat()).name, "10.0.0.1:80");
    }

    #[test]
    fn the_port_is_chosen_by_name_by_number_or_for_being_alone() {
        let port = |wanted, ports: &Value| {
            let pods = [pod("a", "10.0.0.1", json!({}))];
            found(wanted, ports.clone(), &pods).map(|found| found[0].port)
        };
        let two = json!([{"name": "http", "port": 80}, {"name": "admin", "port": 90}]);
        let one = json!([{"name": "dns", "port": 53, "protocol": "UDP"}, {"port": 80}]);
        assert_eq!(port(Some("admin"), &two), Ok(90));
        assert_eq!(port(Some("90"), &two), Ok(90));
        assert_eq!(port(None, &one), Ok(80));
        assert_eq!(port(Some("8080"), &json!(null)), Ok(8080));
        for wanted in [None, Some("web"), Some("8080")] {
            let error = port(wanted, &two).unwrap_err();
            assert!(error.ends_with("admin (90), http (80)"), "{error}");
        }
        assert!(port(Some("dns"), &one).is_err());
    }
}
