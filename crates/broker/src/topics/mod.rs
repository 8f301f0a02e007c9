//! Topics: finding them, and creating, changing and deleting them.

mod admin;
mod cache;
mod change;
mod config;
mod defaults;
mod error;
mod key_homes;
mod reconcile;
mod shape;
mod spelling;
mod topic;

use std::sync::Arc;

use lowwater_access::{Resource, Right};
use lowwater_partition::TopicId;
use lowwater_store::{Proposer, Store};

pub use admin::Changed;
pub(crate) use cache::TopicCache;
pub use change::{Action, Change};
pub(crate) use config::edited;
pub use config::{Described, Edit, Source};
pub(crate) use defaults::Defaults;
pub use error::TopicError;
pub use topic::{MAX_PARTITIONS, PartitionInfo, Shape, Topic};

use crate::errands::Errands;
use crate::loader::Loader;
use crate::read::Scanner;
use crate::service::Service;
use crate::tables::Indexes;
use crate::topology::Topology;
use crate::turns::Turns;
use crate::{Error, Groups, History, Settings};

/// Finds topics. On the coordinator it also creates, changes and deletes them.
pub type Topics = Service<TopicsState>;

/// What [`Topics`] owns and uses.
pub struct TopicsState {
    pub(crate) store: Arc<Store>,
    pub(crate) proposer: Proposer,
    pub(crate) settings: Arc<Settings>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) scanner: Scanner,
    pub(crate) loader: Arc<Loader>,
    pub(crate) indexes: Arc<Indexes>,
    pub(crate) topology: Arc<dyn Topology>,
    pub(crate) errands: Errands,
    /// They hold new topics, and lose their offsets on deleted ones.
    pub(crate) groups: Groups,
    /// Changes to one name take turns.
    pub(crate) turns: Turns,
}

impl Topics {
    /// Finds a topic that the user has any grant on.
    pub fn get(&self, name: &str) -> Result<Arc<Topic>, Error> {
        self.cache.get(&self.user, None, name)
    }

    /// Finds a topic that the user has `right` on.
    pub fn get_for(&self, right: Right, name: &str) -> Result<Arc<Topic>, Error> {
        self.cache.get(&self.user, right, name)
    }

    /// Finds a topic by its id.
    pub fn with_id(&self, id: TopicId) -> Option<Arc<Topic>> {
        self.cache.with_id(id).filter(|topic| self.may_see(topic))
    }

    /// The topics that the user has any grant on, by name.
    pub fn list(&self) -> Vec<Arc<Topic>> {
        self.cache.all().into_iter().filter(|topic| self.may_see(topic)).collect()
    }

    fn may_see(&self, topic: &Topic) -> bool {
        self.user.may(None, Resource::Topic, topic.name())
    }

    /// The history in which a topic's offsets count.
    pub fn history(&self, topic: &Topic) -> History {
        self.cache.history(topic)
    }
}
