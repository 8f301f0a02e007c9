//! `lowwater serve`: opens the data directory, and serves it until a signal or a fault.

mod address;
mod config;
mod file;

use std::io::{self, IsTerminal};

use lowwater_broker::Broker;
use tokio::runtime::Builder;
use tracing::{info, warn};

use crate::error::{Result, failure};
use crate::process;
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
    process::runtime(Builder::new_multi_thread())?.block_on(serve(config))
}

async fn serve(config: Config) -> Result<()> {
    let signal = process::stop_signal()?;
    // Listeners come first, so that a wrong address leaves no data directory behind.
    let http = config.http.resolve("--http")?;
    let is_public = http.is_public();
    if is_public && !config.allow_anonymous {
        return Err(failure!(
            "{} can be reached from other machines, and anyone there could read and delete every \
             topic; listen on loopback, or give --allow-anonymous if the network is trusted",
            config.http
        ));
    }
    let listeners = http.listen()?;
    let broker = Broker::open(&config.data_dir, config.settings).await;
    let broker = broker.map_err(|error| failure!("{error}"))?;

    info!("lowwater {} has opened {:?}", env!("CARGO_PKG_VERSION"), config.data_dir);
    if is_public {
        warn!("anyone who can reach {} may read, write and delete", config.http);
    }
    if let Some(kafka) = &config.kafka {
        warn!("this version has no Kafka listener, so nothing listens on {kafka}");
    }
    for address in listeners.iter().filter_map(|listener| listener.local_addr().ok()) {
        info!("listening on http://{address}");
    }

    let mut extra_hosts = config.advertise;
    extra_hosts.push(config.http.host().to_owned());
    let options = lowwater_http::Options { is_public, extra_hosts, ..Default::default() };
    let mut fault = None;
    let shutdown = async {
        tokio::select! {
            name = signal => info!("{name}: finishing the requests under way"),
            error = broker.failed() => fault = Some(error),
        }
    };
    lowwater_http::serve(broker.clone(), listeners, options, shutdown).await;

    let closed = broker.close().await;
    if let Some(error) = fault {
        return Err(failure!("the broker stopped itself: {error}"));
    }
    closed.map_err(|error| failure!("the broker did not stop cleanly: {error}"))?;
    info!("stopped after a checkpoint");
    Ok(())
}
