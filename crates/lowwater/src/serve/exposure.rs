//! Who may be given a way in: an address that other machines reach needs a token, or consent.

use tracing::warn;

use super::address::{Address, Resolved};
use super::config::Config;
use crate::error::{Result, failure};

pub const GUESSABLE_BELOW_BYTES: usize = 16;

/// Resolves the address that `flag` gave, unless that would expose the broker unasked.
pub fn resolve(config: &Config, address: &Address, flag: &'static str) -> Result<Resolved> {
    let resolved = address.resolve(flag)?;
    if !resolved.is_public() {
        return Ok(resolved);
    }
    if let Some(bytes) = config.admin_token_bytes {
        if bytes < GUESSABLE_BELOW_BYTES {
            warn!("the admin token is short enough to guess; make one with `openssl rand -hex 32`");
        }
        if config.tls.is_none() {
            warn!(
                "tokens and records cross the network to {address} unencrypted; give --tls-cert \
                 and --tls-key, unless a proxy in front speaks TLS"
            );
        }
    } else if config.allow_anonymous {
        warn!("anyone who can reach {address} may read, write and delete");
    } else {
        return Err(failure!(
            "{address} can be reached from other machines, and anyone there could read and delete \
             every topic; set LOWWATER_ADMIN_TOKEN, listen on loopback, or give --allow-anonymous \
             if the network is trusted"
        ));
    }
    Ok(resolved)
}
