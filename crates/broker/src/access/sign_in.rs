//! Turning a token, or a proof of one, into its user.

use std::sync::Arc;

use lowwater_access::{ADMIN, ITERATIONS, Salt, ScramHash, ScramKeys, TokenHash};

use super::accounts::Account;
use super::{Access, Principal};
use crate::{AccessError, Error};

/// What a SCRAM client is told. For a name that no user has, it looks the same.
pub struct ScramChallenge {
    account: Option<Arc<Account>>,
    hash: ScramHash,
    salt: Salt,
}

impl ScramChallenge {
    /// The salt of the user's keys.
    pub fn salt(&self) -> &[u8] {
        &self.salt.0
    }

    /// How often the password is hashed.
    pub fn iterations(&self) -> u32 {
        ITERATIONS.get()
    }
}

fn principal_of(account: Option<Arc<Account>>) -> Result<Principal, Error> {
    let account = account.filter(|it| !it.revocation.is_raised());
    Ok(Principal { account: Some(account.ok_or(Error::Access(AccessError::Unauthenticated))?) })
}

impl Access {
    /// Whether authentication is on.
    pub fn requires_sign_in(&self) -> bool {
        self.accounts.requires_sign_in()
    }

    /// A client that has not signed in. With authentication on, it may do nothing.
    pub fn anonymous(&self) -> Principal {
        Principal { account: self.requires_sign_in().then(|| self.accounts.nobody.clone()) }
    }

    /// The token's user.
    pub fn sign_in(&self, token: &str) -> Result<Principal, Error> {
        let hash = TokenHash::of(token);
        principal_of(self.accounts.directory.read().by_token.get(&hash).cloned())
    }

    /// As [`Self::sign_in`], if the token is that of `name`.
    pub fn sign_in_as(&self, name: &str, token: &str) -> Result<Principal, Error> {
        let user = self.sign_in(token)?;
        if user.name() == Some(name) {
            Ok(user)
        } else {
            Err(Error::Access(AccessError::Unauthenticated))
        }
    }

    /// A user who has signed in at another node. Only for the admin.
    pub fn act_as(&self, name: &str, account_id: u128) -> Result<Principal, Error> {
        self.user.authorize_admin()?;
        if name == ADMIN && self.accounts.named(ADMIN).is_none() {
            return Ok(Principal::UNRESTRICTED);
        }
        principal_of(self.accounts.named(name).filter(|it| it.key_mask == account_id))
    }

    /// The first half of a SCRAM exchange.
    pub fn scram_challenge(&self, name: &str, hash: ScramHash) -> ScramChallenge {
        // A salt that changed with the node or with a restart would show that the name is no user's.
        let decoy = Salt(self.topology.timeline().0.to_be_bytes()).decoy_for(name);
        let account = self.accounts.named(name);
        // This waits only for the admin's keys, and only in the first moments after a start.
        let salt = account.as_ref().map_or(decoy, |it| it.credential.wait().salt);
        ScramChallenge { account, hash, salt }
    }

    /// The second half: the user, and the signature that proves the server to the client.
    pub fn sign_in_with_proof(
        &self,
        challenge: ScramChallenge,
        auth_message: &[u8],
        proof: &[u8],
    ) -> Result<(Principal, Vec<u8>), Error> {
        let (ScramChallenge { account, hash, .. }, decoy) = (challenge, ScramKeys::default());
        let keys = account.as_ref().map_or(&decoy, |it| it.credential.wait().keys(hash));
        let signature = keys
            .verify(hash, auth_message, proof)
            .ok_or(Error::Access(AccessError::Unauthenticated))?;
        Ok((principal_of(account)?, signature))
    }
}
