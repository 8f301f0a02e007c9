//! Serves the requests that other nodes pass on.

use std::sync::Arc;

use lowwater_broker::Broker;
use lowwater_peer::Stream;
use tokio::task::JoinSet;

use super::faults::FaultLog;
use crate::calls::{self, Call, Handler};
use crate::cluster::{Dispatch, Relayed, SERVICE, change, read_request, untried, write_reply};
use crate::context::Node;
use crate::error::Fault;
use crate::{Context, Options, guard};

/// More wait in the cluster's backlog of streams.
const SERVED_AT_ONCE: usize = 256;

async fn answer(cx: Context, mut stream: Stream) -> Result<(), Fault> {
    let (Relayed { key, version, user, rest }, _charge) = read_request(&cx, &mut stream).await?;
    let Some(&Call {
        key,
        dispatch: Dispatch::Relayed(refuse),
        handler: Handler::Alone(handle),
        ..
    }) = calls::find(key, version)
    else {
        return Err(Fault::Unsupported { key, version });
    };
    let (body, cx) = (guard::check(key, version, &rest)?.body, Context { version, ..cx });
    let access = cx.operator.access();
    let user = user
        .map_or_else(|| Ok(access.anonymous()), |(name, account)| access.act_as(&name, account));
    let reply = match user.map(|user| cx.operator.acting_as(&user)) {
        Ok(broker) => change(None, handle, refuse, Context { broker, ..cx }, body).await?,
        // By the next try, either this node has heard of the user, or the other of its deletion.
        Err(_) => Some(refuse(&cx, body, untried("the coordinator does not know this user"))?),
    };
    Ok(write_reply(&mut stream, reply).await?)
}

/// Answers what other nodes pass on, until it is dropped.
pub(crate) async fn serve_relayed(broker: Broker, options: Arc<Options>) {
    let Ok(mut streams) = broker.nodes().accept_streams(SERVICE) else { return };
    // None of the calls that are passed on looks at an address.
    let node = Node { id: broker.nodes().id().cast_signed(), host: Default::default(), port: -1 };
    let cx = Context::new(&broker, options, ([0; 4], 0).into(), node);
    let (mut answering, faults) = (JoinSet::new(), Arc::new(FaultLog::default()));
    while let Some(stream) = streams.recv().await {
        while answering.try_join_next().is_some() {}
        if answering.len() >= SERVED_AT_ONCE {
            answering.join_next().await;
        }
        let (answered, faults) = (answer(cx.clone(), stream), faults.clone());
        answering.spawn(async move {
            if let Err(fault) = answered.await
                && let Some(count) = faults.admit(&fault)
            {
                tracing::info!(count, "a Kafka request from another node went unanswered: {fault}");
            }
        });
    }
}
