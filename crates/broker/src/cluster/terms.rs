//! Putting new defaults in force, once every node has been started with them.
//!
//! It is done while taking over, when no topic can change, and settling then applies them.

use std::time::Duration;

use lowwater_cluster::Cluster;
use tokio::time::sleep;

use crate::{Broker, Error};

const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Broker {
    pub(super) async fn adopt_terms_if_due(&self, cluster: &Cluster) -> Result<(), Error> {
        if cluster.are_new_terms_due()
            && self.check_topics_under(&self.settings().topic_defaults).is_ok()
        {
            cluster.adopt_own_terms().await?;
            tracing::info!("every node has the same new options, which are now in force");
        }
        Ok(())
    }

    /// Resolves when a takeover would adopt new terms.
    pub(super) async fn new_terms_due(&self, cluster: &Cluster) {
        let mut has_warned = false;
        loop {
            sleep(LOOK_EVERY).await;
            if !cluster.are_new_terms_due() {
                continue;
            }
            let Err(error) = self.check_topics_under(&self.settings().topic_defaults) else {
                return;
            };
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("the cluster keeps its earlier defaults, since {error}");
            }
        }
    }
}
