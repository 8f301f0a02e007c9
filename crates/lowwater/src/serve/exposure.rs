//! Who may be given a way in: an address that other machines reach needs a token, or consent.

use lowwater_broker::Broker;
use lowwater_command::{Result, failure};
use tracing::warn;

use super::address::{Address, Resolved};
use super::config::Config;

const GUESSABLE_BELOW_BYTES: usize = 16;

/// Refuses a secret that others could guess, now that they can reach `address`.
pub fn check_secret(what: &str, bytes: usize, address: &Address) -> Result<()> {
    if bytes >= GUESSABLE_BELOW_BYTES {
        return Ok(());
    }
    Err(failure!(
        "{address} can be reached from other machines, and {what} is short enough to guess; give \
         one of {GUESSABLE_BELOW_BYTES} characters or more, such as `openssl rand -hex 32` makes"
    ))
}

/// Resolves the address that `flag` gave, unless that would expose the broker unasked.
pub fn resolve(config: &Config, address: &Address, flag: &'static str) -> Result<Resolved> {
    let resolved = address.resolve(flag)?;
    if !resolved.is_public() {
        return Ok(resolved);
    }
    match config.admin_token_bytes {
        Some(bytes) => check_secret("the admin token", bytes, address)?,
        None if config.allow_anonymous => {}
        None => {
            return Err(failure!(
                "{address} can be reached from other machines, and anyone there could read and \
                 delete every topic; set LOWWATER_ADMIN_TOKEN, listen on loopback, or give \
                 --allow-anonymous if the network is trusted"
            ));
        }
    }
    Ok(resolved)
}

/// Says what others on the network can do at a public address. Only the data knows of sign-in.
pub fn warn_of(config: &Config, address: &Address, broker: &Broker) {
    if !broker.access().requires_sign_in() {
        warn!("anyone who can reach {address} may read, write and delete");
    } else if config.tls.is_none() {
        warn!(
            "tokens and records cross the network to {address} unencrypted; give --tls-cert and \
             --tls-key, unless a proxy in front speaks TLS"
        );
    }
}
