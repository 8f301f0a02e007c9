//! `lowwater serve`: opens the data directory, and serves it until a signal or a fault.

mod address;
mod archive;
mod cluster_id;
mod config;
mod exposure;
mod file;
mod logging;
mod node;
mod origin;
mod seats;
mod token;

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::FutureExt;
use lowwater_broker::Broker;
use lowwater_cluster::NodeOptions;
use lowwater_command::{Result, failure, process};
use lowwater_net::Tls;
use lowwater_store::Environment;
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tracing::info;
use tracing::level_filters::LevelFilter;

use crate::allocator;
pub use config::Args;
use config::Config;
use exposure::resolve;

/// So that a `cluster remove` that can reach no other node sees the end.
const LINGER_WHEN_REMOVED: Duration = Duration::from_secs(1);

pub fn run(args: Args) -> Result<()> {
    let config = Config::load(args, |name| std::env::var_os(name))?;
    logging::start(config.log_level, config.log_format);
    process::raise_open_file_limit();
    allocator::bound_slack(config.settings.memory_limits().allocator_bytes);
    process::runtime(Builder::new_multi_thread())?.block_on(serve(config))
}

fn addresses(listeners: &[TcpListener]) -> Vec<SocketAddr> {
    listeners.iter().filter_map(|listener| listener.local_addr().ok()).collect()
}

fn announce(scheme: &str, addresses: &[SocketAddr]) {
    for address in addresses {
        info!("listening on {scheme}://{address}");
    }
}

/// The broker serves whether or not this arrives.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach the service manager: {error}; check NOTIFY_SOCKET");
    }
}

async fn open(config: &Config, node: Option<NodeOptions>) -> Result<Broker> {
    let (data_dir, settings) = (&config.data_dir, config.settings.clone());
    let opened = match node {
        Some(mut node) => {
            node.cluster_id = cluster_id::read(data_dir)?;
            Broker::open_node(Environment::real(), data_dir, settings, node).await
        }
        None => Broker::open(data_dir, settings).await,
    };
    opened.map_err(|error| failure!("{error}"))
}

fn kafka_options(config: &Config) -> Result<lowwater_kafka::Options> {
    if config.kafka.is_none() {
        return Ok(Default::default());
    }
    let advertised = config.advertise.first();
    let log_dir = std::path::absolute(&config.data_dir).unwrap_or_else(|_| config.data_dir.clone());
    // A cluster has its own, once it is founded.
    let cluster_id = config.node.is_none().then(|| cluster_id::read_or_make(&config.data_dir));
    Ok(lowwater_kafka::Options {
        cluster_id: cluster_id.transpose()?.unwrap_or_default(),
        advertised_host: advertised.map(|it| it.host.clone()),
        advertised_port: advertised.and_then(|it| it.port),
        log_dir: log_dir.display().to_string(),
        tls: config.tls.clone(),
        ..Default::default()
    })
}

fn reload_on_hangup(tls: Option<Tls>) -> Result<()> {
    let mut hangups = process::hangups()?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            match &tls {
                Some(tls) => tls.reload().await,
                None => info!("SIGHUP: there is no certificate to reload"),
            }
        }
    });
    Ok(())
}

async fn serve(config: Config) -> Result<()> {
    let signal = process::stop_signal()?;
    reload_on_hangup(config.tls.clone())?;
    // Listeners come first, so that a wrong address leaves no data directory behind.
    let http = resolve(&config, &config.http, "--http")?;
    let kafka = config.kafka.as_ref().map(|it| resolve(&config, it, "--kafka")).transpose()?;
    let http_listeners = http.listen()?;
    let kafka_listeners = kafka.as_ref().map(|it| it.listen()).transpose()?.unwrap_or_default();
    let vault = config.archive.as_ref().map(archive::Config::open).transpose()?;
    let listen = |node: &node::Config| {
        node.listen(config.advertise.first(), &http_listeners, &kafka_listeners)
    };
    let (node, peer_addresses) = config.node.as_ref().map(listen).transpose()?.unzip();
    let broker = open(&config, node).await?;
    let listened = [(&config.http, &http)].into_iter().chain(config.kafka.iter().zip(&kafka));
    for (address, _) in listened.filter(|(_, resolved)| resolved.is_public()) {
        exposure::warn_of(&config, address, &broker);
    }
    broker.keep_ballast().await;
    let seats = seats::fit(&broker, config.node.is_some());
    // The cluster id comes first, so that the first base has it.
    let prepared = async { Ok((kafka_options(&config)?, archive::start(&broker, vault).await?)) };
    let (kafka_options, archive) = match prepared.await {
        Ok((options, archive)) => {
            (lowwater_kafka::Options { seats: seats.clone(), ..options }, archive)
        }
        Err(error) => {
            // The first error is the one to report.
            _ = broker.close().await;
            return Err(error);
        }
    };

    info!("lowwater {} has opened {:?}", env!("CARGO_PKG_VERSION"), config.data_dir);
    let (web, wire) = if config.tls.is_some() { ("https", "kafka+tls") } else { ("http", "kafka") };
    let peers_use_tls = config.node.as_ref().is_some_and(|it| it.uses_tls);
    announce(web, &addresses(&http_listeners));
    announce(wire, &addresses(&kafka_listeners));
    announce(if peers_use_tls { "peer+tls" } else { "peer" }, &peer_addresses.unwrap_or_default());
    tell_systemd(NotifyState::Ready);

    let mut extra_hosts = Vec::from_iter(config.advertise.into_iter().map(|it| it.host));
    extra_hosts.push(config.http.host().to_owned());
    let http_options = lowwater_http::Options {
        is_public: http.is_public(),
        extra_hosts,
        cors_origins: config.cors_origins,
        seats,
        tls: config.tls,
        ..Default::default()
    };
    let mut fault = None;
    let shutdown = async {
        tokio::select! {
            name = signal => {
                info!("{name}: finishing the requests under way");
                broker.nodes().hand_over().await;
            }
            () = broker.nodes().removed() => {
                info!("this node has been removed from its cluster; its data directory can be deleted");
                tokio::time::sleep(LINGER_WHEN_REMOVED).await;
            }
            error = broker.failed() => fault = Some(error),
        }
        tell_systemd(NotifyState::Stopping);
    }
    .shared();
    tokio::join!(
        lowwater_http::serve(broker.clone(), http_listeners, http_options, shutdown.clone()),
        lowwater_kafka::serve(broker.clone(), kafka_listeners, kafka_options, shutdown),
    );

    let closed = broker.close().await;
    let archived = archive::finish(archive).await;
    if let Some(error) = fault {
        if config.node.is_some() && config.log_level >= LevelFilter::ERROR {
            return Err(failure!("the node stopped itself, for the cause that is logged above"));
        }
        return Err(failure!("the broker stopped itself: {error}"));
    }
    closed.map_err(|error| failure!("the broker did not stop cleanly: {error}"))?;
    info!("stopped after a checkpoint");
    archived
}
