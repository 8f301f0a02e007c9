//! Readies a request for its handler on this node, or has another node answer it.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::Request;
use axum::response::Response;
use lowwater_broker::Route;
use tokio::time::{Instant, sleep};

use super::relay::{self, Unsent};
use super::{Class, Named};
use crate::app::{App, Side, State};
use crate::auth;
use crate::problem::{Problem, Result};

/// How long a coordinator that cannot be reached has to be replaced.
const LONGEST_SEARCH: Duration = Duration::from_secs(4);
const SEARCH_PAUSE: Duration = Duration::from_millis(50);

/// Gives the request back if it is for this node's handler, and otherwise its reply.
pub async fn steer(
    app: &Arc<App>,
    class: Class,
    mut request: Request,
) -> Result<ControlFlow<Response, Request>> {
    let (class, user) = (class.of(&request), State::of(app, request.extensions()));
    let (sees, uri, named) = (class.sees(&request), request.uri().clone(), OnceLock::new());
    let named = || named.get_or_init(|| Named::by(&uri));
    let (venue, mut deadline) = (class.venue(matches!(app.side, Side::Peers)), None);
    loop {
        let route = user.broker.route(venue, || sees.scope(&user.broker, named())).await?;
        let (node, pool) = match (route, &app.side) {
            (Route::Here, _) => return Ok(ControlFlow::Continue(request)),
            (Route::HereAs(broker), _) => {
                request.extensions_mut().insert(State::acting_as(app, broker));
                return Ok(ControlFlow::Continue(request));
            }
            (Route::At(node), Side::Clients(pool)) => (node, pool),
            (Route::At(node), Side::Peers) => {
                return Err(Problem::unavailable(format!(
                    "node {node} has just come to coordinate"
                )));
            }
        };
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + LONGEST_SEARCH);
        auth::vouch_for(user.broker.user(), request.headers_mut());
        // Boxed, so that the requests that stay here are no larger for it.
        match Box::pin(relay::forward(&app.broker, pool, node, request)).await {
            Ok(reply) => {
                if let Class::Change(changed) = class
                    && reply.status().is_success()
                    && let Some(scope) = changed.scope(&app.broker, named())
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
