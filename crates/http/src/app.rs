//! What every request shares, and the copy of it that acts as one request's user.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::Extensions;
use axum::http::request::Parts;
use lowwater_broker::{Broker, Charge};
use lowwater_net::LogThrottle;

use crate::Options;
use crate::cluster::Pool;
use crate::events::EventPages;
use crate::problem::Result;

/// Whose requests a server answers.
#[derive(Clone)]
pub enum Side {
    /// Those of clients, some of which it forwards over these connections.
    Clients(Arc<Pool>),
    /// Those that other nodes forward.
    Peers,
}

#[derive(Clone)]
pub struct App {
    pub broker: Broker,
    pub side: Side,
    pub options: Arc<Options>,
    pub event_pages: Arc<EventPages>,
    pub wrong_tokens: Arc<LogThrottle>,
}

impl App {
    /// Charges a request for `bytes` more, waiting a while for room.
    pub async fn charge(&self, charge: &mut Charge, bytes: usize) -> Result<()> {
        Ok(self.broker.budget().grow(charge, bytes, self.options.limits.budget_wait).await?)
    }
}

/// The app, acting as the request's user. Handlers reach the broker only through this.
#[derive(Clone)]
pub struct State(pub Arc<App>);

impl State {
    pub fn acting_as(app: &App, broker: Broker) -> Self {
        Self(Arc::new(App { broker, ..app.clone() }))
    }

    /// That of a request, which is anonymous unless it has signed in.
    pub fn of(app: &Arc<App>, extensions: &Extensions) -> Self {
        let access = app.broker.access();
        match extensions.get::<Self>() {
            Some(state) => state.clone(),
            None if access.requires_sign_in() => {
                Self::acting_as(app, app.broker.acting_as(&access.anonymous()))
            }
            None => Self(app.clone()),
        }
    }
}

impl std::ops::Deref for State {
    type Target = Arc<App>;

    fn deref(&self) -> &Arc<App> {
        &self.0
    }
}

impl FromRequestParts<Arc<App>> for State {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Infallible> {
        Ok(Self::of(app, &parts.extensions))
    }
}
