//! In a cluster any node answers any request. A route's [`Class`] says what that takes.
//!
//! - One node comes here only to find that it is [`Part::Alone`].
//! - A request is forwarded once at most, and only again if none of it was sent.

mod class;
mod pool;
mod relay;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use lowwater_broker::{Broker, Coordinator, NodeId};
use tokio::time::{Instant, sleep};

pub use class::{Class, Named, Sees};
pub use pool::Pool;

use crate::App;
use crate::problem::{Problem, Result};
use crate::server::auth::{self, State};
use relay::Unsent;

/// The number under which nodes open streams for HTTP.
pub const SERVICE: u8 = 1;
/// How long a coordinator that cannot be reached has to be replaced.
const LONGEST_SEARCH: Duration = Duration::from_secs(4);
const SEARCH_PAUSE: Duration = Duration::from_millis(50);

/// Whose requests a server answers.
#[derive(Clone)]
pub enum Part {
    /// Those of clients, with no other node.
    Alone,
    /// Those of clients, some of which it forwards.
    Front(Arc<Pool>),
    /// Those that other nodes forward.
    Back,
}

fn unavailable(why: impl std::fmt::Display) -> Problem {
    let detail = format!("{why}; try again shortly, and see `lowwater cluster status`");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
}

/// Readies a request for its handler, or has another node answer it.
pub async fn steer(app: &App, class: Class, request: Request) -> ControlFlow<Response, Request> {
    let steered = try_steer(app, class.of(&request), request).await;
    steered.unwrap_or_else(|problem| ControlFlow::Break(problem.into_response()))
}

async fn try_steer(
    app: &App,
    class: Class,
    mut request: Request,
) -> Result<ControlFlow<Response, Request>> {
    if class == Class::Local {
        return Ok(ControlFlow::Continue(request));
    }
    let user = request.extensions().get::<State>().map(|user| user.broker.clone());
    let user = user.unwrap_or_else(|| app.broker.anonymous());
    let (sees, named) = (class.sees(&request), Named::by(request.uri()));
    let deadline = Instant::now() + LONGEST_SEARCH;
    loop {
        let (node, pool) = match (place(app, class, &user).await?, &app.part) {
            (Coordinator::Here(broker), _) => {
                if let Some(scope) = sees.scope(&broker, &named) {
                    broker.catch_up(scope).await?;
                    broker.check_signed_in()?;
                }
                if class.is_coordinated() {
                    request.extensions_mut().insert(State::acting_as(app, broker));
                }
                return Ok(ControlFlow::Continue(request));
            }
            (Coordinator::At(node), Part::Front(pool)) => (node, pool),
            (Coordinator::At(node), _) => {
                return Err(unavailable(format!("node {node} has just come to coordinate")));
            }
        };
        auth::vouch_for(&user, request.headers_mut());
        match relay::forward(&app.broker, pool, node, request).await {
            Ok(reply) => {
                if let Class::Change(changed) = class
                    && reply.status().is_success()
                    && let Some(scope) = changed.scope(&app.broker, &named)
                {
                    // The change is made, whether or not this node hears of it in time.
                    _ = app.broker.catch_up(scope).await;
                }
                return Ok(ControlFlow::Break(reply));
            }
            Err(Unsent { problem, .. }) if Instant::now() >= deadline => return Err(problem),
            Err(unsent) => request = *unsent.request,
        }
        sleep(SEARCH_PAUSE).await;
    }
}

/// Where a request is served.
async fn place(app: &App, class: Class, user: &Broker) -> Result<Coordinator> {
    if class.is_coordinated() {
        return Ok(user.coordinator().await?);
    }
    Ok(stand_in(app).map_or_else(|| Coordinator::Here(user.clone()), Coordinator::At))
}

/// The node that reads and appends for this one while it is not ready.
fn stand_in(app: &App) -> Option<NodeId> {
    let broker = &app.broker;
    if !matches!(app.part, Part::Front(_)) || broker.seems_ready() || broker.is_stopping() {
        return None;
    }
    broker.coordinator_id().filter(|node| Some(*node) != broker.node_id())
}
