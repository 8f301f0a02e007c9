//! `lowwater serve`: opens the data directory, and serves it until a signal or a fault.

mod address;
mod cluster_id;
mod config;
mod file;
mod seats;

use std::io::{self, IsTerminal};

use futures_util::FutureExt;
use lowwater_broker::Broker;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tracing::{info, warn};

use crate::error::{Result, failure};
use crate::{allocator, process};
use address::{Address, Resolved};
pub use config::Args;
use config::Config;

pub fn run(args: Args) -> Result<()> {
    let config = Config::load(args, |name| std::env::var_os(name))?;
    tracing_subscriber::fmt()
        .with_max_level(config.log_level)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        // Its report of a failed write would panic, on the same closed standard error.
        .log_internal_errors(false)
        .init();
    process::raise_open_file_limit();
    allocator::bound_slack(config.settings.memory_shares().allocator_bytes);
    process::runtime(Builder::new_multi_thread())?.block_on(serve(config))
}

/// Refuses an address that other machines can reach, unless that was allowed.
fn resolve(config: &Config, address: &Address, flag: &'static str) -> Result<Resolved> {
    let resolved = address.resolve(flag)?;
    if resolved.is_public() {
        if !config.allow_anonymous {
            return Err(failure!(
                "{address} can be reached from other machines, and anyone there could read and \
                 delete every topic; listen on loopback, or give --allow-anonymous if the network \
                 is trusted"
            ));
        }
        warn!("anyone who can reach {address} may read, write and delete");
    }
    Ok(resolved)
}

fn announce(scheme: &str, listeners: &[TcpListener]) {
    for address in listeners.iter().filter_map(|listener| listener.local_addr().ok()) {
        info!("listening on {scheme}://{address}");
    }
}

fn kafka_options(config: &Config) -> Result<lowwater_kafka::Options> {
    if config.kafka.is_none() {
        return Ok(Default::default());
    }
    let advertised = config.advertise.first();
    let log_dir = std::path::absolute(&config.data_dir).unwrap_or_else(|_| config.data_dir.clone());
    Ok(lowwater_kafka::Options {
        cluster_id: cluster_id::read_or_make(&config.data_dir)?,
        advertised_host: advertised.map(|it| it.host.clone()),
        advertised_port: advertised.and_then(|it| it.port),
        log_dir: log_dir.display().to_string(),
        ..Default::default()
    })
}

async fn serve(config: Config) -> Result<()> {
    let signal = process::stop_signal()?;
    // Listeners come first, so that a wrong address leaves no data directory behind.
    let http = resolve(&config, &config.http, "--http")?;
    let kafka = config.kafka.as_ref().map(|it| resolve(&config, it, "--kafka")).transpose()?;
    let http_listeners = http.listen()?;
    let kafka_listeners = kafka.map(|it| it.listen()).transpose()?.unwrap_or_default();
    let broker = Broker::open(&config.data_dir, config.settings.clone()).await;
    let broker = broker.map_err(|error| failure!("{error}"))?;
    broker.keep_ballast().await;
    let seats = seats::fit(&config.settings);
    let kafka_options = match kafka_options(&config) {
        Ok(options) => lowwater_kafka::Options { seats: seats.clone(), ..options },
        Err(error) => {
            // The first error is the one to report.
            _ = broker.close().await;
            return Err(error);
        }
    };

    info!("lowwater {} has opened {:?}", env!("CARGO_PKG_VERSION"), config.data_dir);
    announce("http", &http_listeners);
    announce("kafka", &kafka_listeners);

    let mut extra_hosts = Vec::from_iter(config.advertise.into_iter().map(|it| it.host));
    extra_hosts.push(config.http.host().to_owned());
    let http_options = lowwater_http::Options {
        is_public: http.is_public(),
        extra_hosts,
        seats,
        ..Default::default()
    };
    let mut fault = None;
    let shutdown = async {
        tokio::select! {
            name = signal => info!("{name}: finishing the requests under way"),
            error = broker.failed() => fault = Some(error),
        }
    }
    .shared();
    tokio::join!(
        lowwater_http::serve(broker.clone(), http_listeners, http_options, shutdown.clone()),
        lowwater_kafka::serve(broker.clone(), kafka_listeners, kafka_options, shutdown),
    );

    let closed = broker.close().await;
    if let Some(error) = fault {
        return Err(failure!("the broker stopped itself: {error}"));
    }
    closed.map_err(|error| failure!("the broker did not stop cleanly: {error}"))?;
    info!("stopped after a checkpoint");
    Ok(())
}
