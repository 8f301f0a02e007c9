//! Turning a token, or a proof of one, into a handle that acts as its user.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_access::{ADMIN, Grant, ITERATIONS, Salt, ScramHash, ScramKeys, TokenHash};

use super::Account;
use crate::{Broker, Error};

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

impl Broker {
    /// Whether authentication is on.
    pub fn requires_sign_in(&self) -> bool {
        self.inner.accounts.requires_sign_in.load(Relaxed)
    }

    /// Asks clients to sign in if the data needs it. An admin token does so at once, before the
    /// other nodes of a cluster have one.
    pub(crate) fn follow_sign_in(&self) {
        let is_required =
            self.settings().admin_secret.is_some() || self.cluster_settings().requires_sign_in;
        self.inner.accounts.requires_sign_in.store(is_required, Relaxed);
    }

    fn acting_as(&self, account: Option<Arc<Account>>) -> Result<Broker, Error> {
        let account = account.filter(|it| !it.revocation.is_raised());
        Ok(self.with_account(Some(account.ok_or(Error::Unauthenticated)?)))
    }

    /// A handle for a client that has not signed in. With authentication on, it may do nothing.
    pub fn anonymous(&self) -> Broker {
        self.with_account(self.requires_sign_in().then(|| self.inner.accounts.nobody.clone()))
    }

    /// A handle that acts as the token's user.
    pub fn sign_in(&self, token: &str) -> Result<Broker, Error> {
        let hash = TokenHash::of(token);
        self.acting_as(self.inner.accounts.directory.read().by_token.get(&hash).cloned())
    }

    /// As [`Self::sign_in`], if the token is that of `name`.
    pub fn sign_in_as(&self, name: &str, token: &str) -> Result<Broker, Error> {
        let broker = self.sign_in(token)?;
        if broker.user_name() == Some(name) { Ok(broker) } else { Err(Error::Unauthenticated) }
    }

    /// Tells this handle's user from an earlier or a later one of its name, on any node.
    pub fn account_id(&self) -> u128 {
        self.account.as_ref().map_or(0, |account| account.key_mask)
    }

    /// A handle that acts as a user who has signed in at another node. Only for the admin.
    pub fn act_as(&self, name: &str, account_id: u128) -> Result<Broker, Error> {
        self.authorize_admin()?;
        if name == ADMIN && self.settings().admin_secret.is_none() {
            return Ok(self.with_account(None));
        }
        self.acting_as(self.inner.accounts.named(name).filter(|it| it.key_mask == account_id))
    }

    /// The first half of a SCRAM exchange.
    pub fn scram_challenge(&self, name: &str, hash: ScramHash) -> ScramChallenge {
        // A salt that changed with the node or with a restart would show that the name is no user's.
        let decoy = Salt(self.shared_timeline().0.to_be_bytes()).decoy_for(name);
        let account = self.inner.accounts.named(name);
        // This waits only for the admin's keys, and only in the first moments after a start.
        let salt = account.as_ref().map_or(decoy, |it| it.credential.wait().salt);
        ScramChallenge { account, hash, salt }
    }

    /// The second half: the user's handle, and the signature that proves the server to the client.
    pub fn sign_in_with_proof(
        &self,
        challenge: ScramChallenge,
        auth_message: &[u8],
        proof: &[u8],
    ) -> Result<(Broker, Vec<u8>), Error> {
        let (ScramChallenge { account, hash, .. }, decoy) = (challenge, ScramKeys::default());
        let keys = account.as_ref().map_or(&decoy, |it| it.credential.wait().keys(hash));
        let signature = keys.verify(hash, auth_message, proof).ok_or(Error::Unauthenticated)?;
        Ok((self.acting_as(account)?, signature))
    }

    /// Who this handle acts as. `None` if it is unrestricted, or has not signed in.
    pub fn user_name(&self) -> Option<&str> {
        self.account.as_ref().map(|account| &*account.name).filter(|name| !name.is_empty())
    }

    /// What this handle may do.
    pub fn grants(&self) -> Vec<Grant> {
        self.account.as_ref().map_or_else(|| vec![Grant::everything()], |it| it.grants.clone())
    }

    /// Whether this handle's user has been deleted.
    pub fn is_revoked(&self) -> bool {
        self.account.as_ref().is_some_and(|account| account.revocation.is_raised())
    }

    /// Resolves when this handle's user is deleted. Never, if it is unrestricted.
    pub fn revoked(&self) -> impl Future<Output = ()> + Send + use<> {
        let account = self.account.clone();
        async move {
            match account {
                Some(account) => account.revocation.raised().await,
                None => std::future::pending().await,
            }
        }
    }
}
