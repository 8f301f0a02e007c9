//! Making, listing and deleting users, which only the admin may do.

use std::sync::Arc;

use lowwater_access::{ADMIN, Credential, Grant, Salt, StoredUser, Token, check_grants};
use lowwater_state::{Command, ShardId};
use lowwater_store::Environment;

use super::Access;
use super::accounts::Account;
use crate::{AccessError, Error, names};

/// Every checkpoint writes them all.
const MAX_USERS: usize = 10_000;

/// A user, without its secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub name: Arc<str>,
    pub grants: Vec<Grant>,
}

impl Account {
    fn describe(&self) -> User {
        User { name: self.name.clone(), grants: self.grants.clone() }
    }
}

impl Access {
    /// Makes a user, and gives its token. Only hashes of that are kept.
    pub async fn create_user(&self, name: &str, grants: Vec<Grant>) -> Result<Token, Error> {
        self.user.authorize_admin()?;
        names::check_user(name)?;
        check_grants(&grants).map_err(Error::InvalidRequest)?;
        // Anyone could otherwise leave a user behind, for the day that it is turned on.
        if !self.requires_sign_in() {
            return Err(Error::Access(AccessError::AuthenticationOff));
        }
        let (this, name) = (self.clone(), Arc::<str>::from(name));
        Environment::uninterrupted(async move {
            let accounts = &this.accounts;
            let _turn = this.turn.lock().await;
            if accounts.named(&name).is_some() {
                return Err(Error::Access(AccessError::UserExists { user: name }));
            }
            if this.store.shards().users().len() >= MAX_USERS {
                return Err(Error::Access(AccessError::TooManyUsers { limit: MAX_USERS }));
            }
            let derive = || {
                let token = Token::generate();
                (Credential::derive(token.reveal(), Salt::generate()), token)
            };
            let (credential, token) = this.store.environment().blocking(derive).await;
            let user = StoredUser { grants, credential };
            this.store_user(&name, Some(user)).await?;
            tracing::info!(user = &*name, "created a user");

            Ok(token)
        })
        .await
    }

    /// Deletes a user. Its handles can do nothing more, and [`Principal::revoked`](super::Principal::revoked) resolves for them.
    pub async fn delete_user(&self, name: &str) -> Result<(), Error> {
        self.user.authorize_admin()?;
        if name == ADMIN {
            let fault = "the user \"admin\" cannot be deleted; to change its token, start the \
                         broker with another LOWWATER_ADMIN_TOKEN";
            return Err(Error::InvalidRequest(fault.into()));
        }
        let (this, name) = (self.clone(), name.to_owned());
        Environment::uninterrupted(async move {
            let _turn = this.turn.lock().await;
            let account = this.account(&name)?;
            this.store_user(&account.name, None).await?;

            tracing::info!(user = name, "deleted a user");
            Ok(())
        })
        .await
    }

    async fn store_user(&self, name: &Arc<str>, user: Option<StoredUser>) -> Result<(), Error> {
        let command = Command::SetUser { name: name.clone(), user: user.map(Box::new) };
        _ = self.proposer.propose(ShardId::METADATA, command).await?;
        self.loader.refresh().await;
        self.errands.announce().await;
        Ok(())
    }

    fn account(&self, name: &str) -> Result<Arc<Account>, Error> {
        names::check_user(name)?;
        self.accounts
            .named(name)
            .ok_or_else(|| Error::Access(AccessError::UserNotFound { user: name.into() }))
    }

    /// One user.
    pub fn user(&self, name: &str) -> Result<User, Error> {
        self.user.authorize_admin()?;
        Ok(self.account(name)?.describe())
    }

    /// The users that have been made, by name. The admin is not among them.
    pub fn users(&self) -> Result<Vec<User>, Error> {
        self.user.authorize_admin()?;
        let directory = self.accounts.directory.read();
        Ok(directory.by_name.values().filter(|it| !it.is_admin).map(|it| it.describe()).collect())
    }
}
