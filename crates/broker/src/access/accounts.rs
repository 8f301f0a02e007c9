//! The users in memory, so that signing in never waits for the shards.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use lowwater_access::{ADMIN, Credential, Grant, Permissions, Salt, StoredUser, TokenHash};
use lowwater_state::ClusterSettings;
use parking_lot::RwLock;

use crate::stop::StopSignal;

/// What checks a token.
#[derive(Clone)]
pub(crate) struct AdminSecret {
    token_hash: TokenHash,
    credential: Arc<OnceLock<Credential>>,
}

impl AdminSecret {
    /// SCRAM's keys take milliseconds, so a thread works them out while the broker starts.
    pub(crate) fn new(token: &str) -> Self {
        let credential = Arc::new(OnceLock::new());
        let (slot, secret) = (credential.clone(), token.to_owned());
        let derive = move || _ = slot.set(Credential::derive(&secret, Salt::generate()));
        if std::thread::Builder::new().spawn(derive.clone()).is_err() {
            derive();
        }
        Self { token_hash: TokenHash::of(token), credential }
    }
}

impl fmt::Debug for AdminSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AdminSecret(..)")
    }
}

/// One user, shared by all of its handles.
#[derive(Default)]
pub(crate) struct Account {
    pub(super) name: Arc<str>,
    pub(super) is_admin: bool,
    pub(super) grants: Vec<Grant>,
    pub(super) permissions: Permissions,
    /// Mixed into its idempotency keys.
    pub(super) key_mask: u128,
    pub(super) credential: Arc<OnceLock<Credential>>,
    pub(crate) revocation: StopSignal,
}

impl Account {
    fn new(name: Arc<str>, StoredUser { grants, credential }: StoredUser) -> Self {
        Self {
            name,
            permissions: Permissions::new(&grants),
            grants,
            key_mask: u128::from_be_bytes(credential.salt.0),
            credential: Arc::new(credential.into()),
            ..Self::default()
        }
    }
}

#[derive(Default)]
pub(super) struct Directory {
    pub(super) by_name: BTreeMap<Arc<str>, Arc<Account>>,
    pub(super) by_token: HashMap<TokenHash, Arc<Account>>,
}

impl Directory {
    fn insert(&mut self, token_hash: TokenHash, account: Account) {
        let account = Arc::new(account);
        self.by_name.insert(account.name.clone(), account.clone());
        self.by_token.insert(token_hash, account);
    }

    fn revoke(&mut self, account: &Arc<Account>) {
        self.by_name.remove(&account.name);
        self.by_token.retain(|_, other| !Arc::ptr_eq(other, account));
        account.revocation.raise();
    }
}

pub(crate) struct Accounts {
    pub(super) directory: RwLock<Directory>,
    /// May do nothing.
    pub(super) nobody: Arc<Account>,
    requires_sign_in: AtomicBool,
}

impl Accounts {
    pub(crate) fn new(admin: Option<&AdminSecret>) -> Self {
        let nobody = Arc::new(Account::default());
        nobody.revocation.raise();
        let (directory, requires_sign_in) = (RwLock::default(), true.into());
        let accounts = Self { directory, nobody, requires_sign_in };

        if let Some(AdminSecret { token_hash, credential }) = admin.cloned() {
            let (name, grants) = (ADMIN.into(), vec![Grant::everything()]);
            let admin = Account { name, is_admin: true, grants, credential, ..Account::default() };
            accounts.directory.write().insert(token_hash, admin);
        }
        accounts
    }

    /// Asks clients to sign in if the data needs it. An admin token does so at once, before the
    /// other nodes of a cluster have one.
    pub(crate) fn follow_settings(&self, settings: &ClusterSettings) {
        self.requires_sign_in
            .store(settings.requires_sign_in || self.named(ADMIN).is_some(), Relaxed);
    }

    pub(crate) fn requires_sign_in(&self) -> bool {
        self.requires_sign_in.load(Relaxed)
    }

    /// Makes the account of one name, or of all, agree with what is stored.
    pub(crate) fn follow(&self, users: &BTreeMap<Arc<str>, StoredUser>, name: Option<&Arc<str>>) {
        let mut directory = self.directory.write();
        let all = || directory.by_name.keys().chain(users.keys()).cloned().collect();
        for name in name.map_or_else(all, |name| vec![name.clone()]) {
            let (stored, account) = (users.get(&name), directory.by_name.get(&name).cloned());
            let by_token = stored.and_then(|it| directory.by_token.get(&it.credential.token_hash));
            if &*name == ADMIN || by_token.is_some() {
                continue;
            }
            account.inspect(|account| directory.revoke(account));
            if let Some(user) = stored {
                directory.insert(user.credential.token_hash, Account::new(name, user.clone()));
            }
        }
    }

    pub(super) fn named(&self, name: &str) -> Option<Arc<Account>> {
        self.directory.read().by_name.get(name).cloned()
    }
}
