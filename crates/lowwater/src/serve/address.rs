//! Addresses to listen on.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use tokio::net::{TcpListener, TcpSocket};

use lowwater_command::{Error, Result, failure};

const BACKLOG: u32 = 4096;
const FREE_PORT_ATTEMPTS: u32 = 16;

/// A host and a port. With no host it is `localhost`: nothing is public unless it is spelled out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    host: String,
    port: u16,
}

impl Address {
    pub fn loopback(port: u16) -> Self {
        Self { host: "localhost".to_owned(), port }
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn with_port(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    /// `flag` is the option that gave this address, for errors to name.
    pub fn resolve(&self, flag: &'static str) -> Result<Resolved> {
        let mut ips: Vec<IpAddr> = if self.host == "localhost" {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        } else {
            let found = (self.host.as_str(), self.port).to_socket_addrs().map_err(|error| {
                failure!("cannot find the host of {self} ({error}); give {flag} an IP address")
            })?;
            found.map(|address| address.ip()).collect()
        };
        ips.sort();
        ips.dedup();
        Ok(Resolved { ips, port: self.port, flag })
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        match (host, parse_host(host), port.parse()) {
            ("", _, Ok(port)) => Ok(Self::loopback(port)),
            (_, Ok(bare), Ok(port)) if host.starts_with('[') || !bare.contains(':') => {
                Ok(Self { host: bare, port })
            }
            _ => Err(format!(
                "{text:?} is not an address; give one like 127.0.0.1:8082, [::1]:8082 or :8082"
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// A host by which clients reach the broker, and the Kafka port there if it is not the one bound.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertised {
    pub host: String,
    pub port: Option<u16>,
}

impl FromStr for Advertised {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = match (parse_host(text), text.parse()) {
            (Ok(host), _) => (host, None),
            (_, Ok(Address { host, port: port @ 1.. })) => (host, Some(port)),
            _ => {
                return Err(format!(
                    "{text:?} is not a host; give one like log.example or log.example:9092"
                ));
            }
        };
        if host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
            return Err(format!("clients cannot connect to {host}; give an address that they can"));
        }
        Ok(Self { host, port })
    }
}

/// A name in lower case, or an IP address with no brackets.
fn parse_host(text: &str) -> Result<String, String> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    if bare.parse::<IpAddr>().is_ok() || (!text.is_empty() && text.bytes().all(is_name)) {
        Ok(bare.to_ascii_lowercase())
    } else {
        Err(format!("{text:?} is not a host; give a name or an IP address, with no port"))
    }
}

/// The IP addresses that a host stands for. What is checked is thus what is bound.
pub struct Resolved {
    ips: Vec<IpAddr>,
    port: u16,
    flag: &'static str,
}

impl Resolved {
    pub fn is_public(&self) -> bool {
        self.ips.iter().any(|ip| !ip.to_canonical().is_loopback())
    }

    /// Listens on one port at every address.
    pub fn listen(&self) -> Result<Vec<TcpListener>> {
        // The free port that the first address is given may be taken at the second.
        let mut attempts = if self.port == 0 { FREE_PORT_ATTEMPTS } else { 1 };
        loop {
            attempts -= 1;
            match self.listen_once() {
                Ok(listeners) => return Ok(listeners),
                Err((_, error)) if error.kind() == ErrorKind::AddrInUse && attempts > 0 => {}
                Err((address, error)) => return Err(self.explain(address, &error)),
            }
        }
    }

    fn listen_once(&self) -> Result<Vec<TcpListener>, (SocketAddr, io::Error)> {
        let mut listeners = Vec::new();
        let mut port = self.port;
        for &ip in &self.ips {
            let address = SocketAddr::new(ip, port);
            let is_optional = ip.is_ipv6() && !listeners.is_empty();
            match bind(address) {
                Ok(listener) => {
                    port = listener.local_addr().map_err(|error| (address, error))?.port();
                    listeners.push(listener);
                }
                // This machine has no IPv6.
                Err(error) if is_optional && error.kind() != ErrorKind::AddrInUse => {}
                Err(error) => return Err((address, error)),
            }
        }
        Ok(listeners)
    }

    fn explain(&self, address: SocketAddr, error: &io::Error) -> Error {
        let flag = self.flag;
        let why = match error.kind() {
            ErrorKind::AddrInUse => format!(
                "the port is in use, perhaps by another broker; stop that, or choose a port with {flag}"
            ),
            ErrorKind::AddrNotAvailable => {
                format!("it is not an address of this machine; choose another with {flag}")
            }
            ErrorKind::PermissionDenied => format!("{error}; give {flag} a port from 1024 up"),
            _ => format!("{error}; choose another address with {flag}"),
        };
        failure!("cannot listen on {address}: {why}")
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the last run's connections to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

#[cfg(test)]
mod tests {
    use super::{Address, Advertised};

    #[test]
    fn an_advertised_host_may_have_a_port() {
        for (text, host, port) in [
            ("a.b", "a.b", None),
            ("a:1", "a", Some(1)),
            ("::1", "::1", None),
            ("[::1]:2", "::1", Some(2)),
        ] {
            assert_eq!(text.parse(), Ok(Advertised { host: host.to_owned(), port }));
        }
        for bad in ["", "a:0", "a:b", "0.0.0.0", "[::]:1", "kafka://a:1"] {
            assert!(bad.parse::<Advertised>().is_err(), "{bad}");
        }
    }

    #[test]
    fn an_address_is_public_only_if_it_says_so() {
        for (text, full, is_public) in [
            (":8082", "localhost:8082", false),
            ("8082", "localhost:8082", false),
            ("LOCALHOST:0", "localhost:0", false),
            ("127.0.0.2:1", "127.0.0.2:1", false),
            ("[::1]:1", "[::1]:1", false),
            ("0.0.0.0:1", "0.0.0.0:1", true),
            ("[::]:1", "[::]:1", true),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), full);
            assert_eq!(address.resolve("--http").unwrap().is_public(), is_public, "{text}");
        }
        for bad in ["", "localhost", "::1", "::1:80", "a:65536", "http://a:1", "a b:1"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
