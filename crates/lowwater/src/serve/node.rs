//! `serve --node-id`: the options that make a broker one node of a cluster.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use lowwater_cluster::{Endpoint, Endpoints, NodeId, NodeOptions};
use lowwater_command::{Result, failure};
use lowwater_net::Tls;
use lowwater_peer::Trust;
use tokio::net::TcpListener;
use tracing::warn;

use super::address::{Address, Advertised};
use super::config::{Sources, parse_switch};
use super::exposure::check_secret;

#[derive(clap::Args, Default)]
#[group(id = "node")]
pub struct Flags {
    /// Be this node of a cluster, from 1 to 2147483647
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    node_id: Option<String>,
    /// Where to listen for the other nodes
    #[arg(long, value_name = "ADDR")]
    peer_listen: Option<String>,
    /// The founders of the cluster, this node among them; a restart may leave it out
    #[arg(long, value_name = "N=ADDR,...")]
    peers: Vec<String>,
    /// Join the running cluster that has a node at one of these --peer-listen addresses
    #[arg(long, value_name = "ADDR,...")]
    join: Vec<String>,
    /// Take the place of the node that has this --node-id, whose data is lost
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    replace: Option<String>,
    /// Where the other nodes reach this one [default: its entry in --peers, else --peer-listen]
    #[arg(long, value_name = "ADDR")]
    peer_advertise: Option<String>,
    /// Speak TLS between nodes with --tls-cert, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    peer_ca: Option<String>,
    /// What the nodes prove to each other that they know; prefer the variable or a file
    #[arg(long, value_name = "SECRET", allow_hyphen_values = true)]
    cluster_secret: Option<String>,
    /// A file that contains the cluster's secret
    #[arg(long, value_name = "FILE")]
    cluster_secret_file: Option<String>,
}

pub struct Config {
    id: NodeId,
    listen: Address,
    /// `None` if it is the one that is bound.
    address: Option<Address>,
    founders: BTreeMap<NodeId, Address>,
    join: Vec<Address>,
    replaces: bool,
    trust: Trust,
    secret_bytes: usize,
    pub uses_tls: bool,
}

/// Kafka's clients take a node's id for a signed 32-bit number.
fn parse_id(text: &str) -> Result<NodeId, String> {
    let id = text.trim().parse::<i32>().ok().filter(|id| *id >= 1).map(i32::unsigned_abs);
    id.ok_or_else(|| format!("{text:?} is not a node id; give a number from 1 to {}", i32::MAX))
}

/// An address that another node can dial.
fn parse_reachable(text: &str) -> Result<Address, String> {
    let address: Address = text.trim().parse()?;
    if is_wildcard(&address) || address.port() == 0 {
        return Err(format!("no node can connect to {address}; give a real host and port"));
    }
    Ok(address)
}

fn is_wildcard(address: &Address) -> bool {
    address.host().parse().is_ok_and(|ip: IpAddr| ip.is_unspecified())
}

fn parse_founders(text: &str) -> Result<BTreeMap<NodeId, Address>, String> {
    let mut founders = BTreeMap::new();
    for entry in text.split(',') {
        let (id, address) = entry.split_once('=').ok_or_else(|| {
            format!("{entry:?} is not N=ADDR; give a list like 1=a:7082,2=b:7082,3=c:7082")
        })?;
        let (id, address) = (parse_id(id)?, parse_reachable(address)?);
        if founders.contains_key(&id) {
            return Err(format!("node {id} is named twice; give each node its own id"));
        } else if let Some((other, _)) = founders.iter().find(|(_, known)| **known == address) {
            return Err(format!(
                "nodes {other} and {id} are both at {address}; give each its own address"
            ));
        }
        founders.insert(id, address);
    }
    Ok(founders)
}

impl Config {
    pub fn load(flags: Flags, sources: &Sources, tls: Option<&Tls>) -> Result<Option<Self>> {
        let listen = sources.option("peer-listen", flags.peer_listen, str::parse::<Address>)?;
        let peers = (!flags.peers.is_empty()).then(|| flags.peers.join(","));
        let founders = sources.option("peers", peers, parse_founders)?;
        let join = (!flags.join.is_empty()).then(|| flags.join.join(","));
        let join =
            sources.option("join", join, |text| text.split(',').map(parse_reachable).collect())?;
        let replaces = sources.option("replace", flags.replace, parse_switch)?.unwrap_or(false);
        let advertised = sources.option("peer-advertise", flags.peer_advertise, parse_reachable)?;
        let roots = sources
            .option("peer-ca", flags.peer_ca, |text| lowwater_command::path::expand(text))?;
        let Some(id) = sources.option("node-id", flags.node_id, parse_id)? else {
            let given = [
                ("--peers", founders.is_some()),
                ("--join", join.is_some()),
                ("--replace", replaces),
                ("--peer-listen", listen.is_some()),
                ("--peer-advertise", advertised.is_some()),
                ("--peer-ca", roots.is_some()),
            ];
            return given.iter().find(|it| it.1).map_or(Ok(None), |(flag, _)| {
                Err(failure!("{flag} is for a node of a cluster; say which with --node-id N"))
            });
        };
        let listen = listen.ok_or_else(|| {
            failure!("a node needs an address for the others to connect to; add --peer-listen ADDR")
        })?;
        if founders.is_some() && join.is_some() {
            return Err(failure!(
                "--peers founds a cluster, and --join enters one that runs; give only one"
            ));
        }
        let (founders, join) = (founders.unwrap_or_default(), join.unwrap_or_default());
        let address = advertised.or_else(|| founders.get(&id).cloned());
        if address.is_none() && is_wildcard(&listen) {
            return Err(failure!(
                "no node can connect to {listen}; say where they reach this one with \
                 --peer-advertise, or with an entry {id}=ADDR in --peers"
            ));
        }
        let own = address.as_ref().unwrap_or(&listen);
        if let Some((other, _)) = founders.iter().find(|it| *it.0 != id && it.1 == own) {
            return Err(failure!(
                "--peers has node {other} at {own}, where this node {id} is; check --node-id"
            ));
        }

        let secret =
            sources.secret("cluster-secret", flags.cluster_secret, flags.cluster_secret_file)?;
        let secret = secret.ok_or_else(|| {
            failure!(
                "nodes need a secret to know each other by; set LOWWATER_CLUSTER_SECRET to the \
                 same on all of them, and make it with `openssl rand -hex 32`"
            )
        })?;
        let trust = match (&roots, tls) {
            (None, _) => Trust::new(&secret),
            (Some(roots), Some(tls)) => Trust::new(&secret)
                .with_tls(tls.clone(), roots)
                .map_err(|error| failure!("--peer-ca: {error}"))?,
            (Some(_), None) => {
                return Err(failure!(
                    "--peer-ca turns on TLS between nodes, for which this one needs a \
                     certificate; give --tls-cert and --tls-key"
                ));
            }
        };
        let (secret_bytes, uses_tls) = (secret.len(), roots.is_some());
        Ok(Some(Self {
            id,
            listen,
            address,
            founders,
            join,
            replaces,
            trust,
            secret_bytes,
            uses_tls,
        }))
    }

    /// Listens for other nodes, and says where. `http` and `kafka` are where it listens for clients.
    pub fn listen(
        &self,
        advertised: Option<&Advertised>,
        http: &[TcpListener],
        kafka: &[TcpListener],
    ) -> Result<(NodeOptions, Vec<SocketAddr>)> {
        let resolved = self.listen.resolve("--peer-listen")?;
        if resolved.is_public() {
            check_secret("the cluster's secret", self.secret_bytes, &self.listen)?;
        }
        if resolved.is_public() && !self.uses_tls {
            warn!(
                "records and tokens cross the network between nodes unencrypted; give --peer-ca, \
                 unless that network is private"
            );
        }
        let listeners = resolved.listen()?;
        let port = bound(&listeners).map_or(self.listen.port(), |it| it.port());
        let address = self.address.clone().unwrap_or_else(|| self.listen.with_port(port));
        let listening = super::addresses(&listeners);
        let mut options =
            NodeOptions::new(self.id, listeners, address.to_string(), self.trust.clone());
        options.founders = self.founders.iter().map(|(id, it)| (*id, it.to_string())).collect();
        options.join = self.join.iter().map(Address::to_string).collect();
        options.replaces = self.replaces;
        options.endpoints = endpoints(advertised, address.host(), bound(http), bound(kafka));
        Ok((options, listening))
    }
}

fn bound(listeners: &[TcpListener]) -> Option<SocketAddr> {
    listeners.first()?.local_addr().ok()
}

/// Where clients are sent. The port of `--advertise` is Kafka's.
fn endpoints(
    advertised: Option<&Advertised>,
    peer_host: &str,
    http: Option<SocketAddr>,
    kafka: Option<SocketAddr>,
) -> Endpoints {
    let endpoint = |bound: SocketAddr, port: Option<u16>| Endpoint {
        host: match advertised {
            Some(advertised) => advertised.host.clone(),
            None if bound.ip().is_unspecified() => peer_host.to_owned(),
            None => bound.ip().to_string(),
        },
        port: port.unwrap_or(bound.port()),
    };
    Endpoints {
        http: http.map(|bound| endpoint(bound, None)),
        kafka: kafka.map(|bound| endpoint(bound, advertised.and_then(|it| it.port))),
    }
}

#[cfg(test)]
mod tests {
    use super::endpoints;

    #[test]
    fn clients_are_sent_where_they_can_connect() {
        for (advertised, bound, expected) in [
            (None, "10.0.0.1", "10.0.0.1:1 10.0.0.1:2"),
            (None, "0.0.0.0", "peer:1 peer:2"),
            (Some("name"), "0.0.0.0", "name:1 name:2"),
            (Some("name:9"), "10.0.0.1", "name:1 name:9"),
        ] {
            let advertised = advertised.map(|it| it.parse().unwrap());
            let at = |port| format!("{bound}:{port}").parse().ok();
            let found = endpoints(advertised.as_ref(), "peer", at(1), at(2));
            let found = [found.http, found.kafka].map(Option::unwrap);
            assert_eq!(found.map(|it| format!("{}:{}", it.host, it.port)).join(" "), expected);
        }
    }
}
