//! One timed run: every writer sends its next request as soon as the last is acknowledged.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::task::{JoinSet, LocalSet};

use super::driver::{Driver, Writer};
use super::workload::Workload;
use crate::error::{Error, Result, failure};

/// How long the last replies may take.
const GRACE: Duration = Duration::from_secs(60);

pub struct Outcome {
    /// How many requests of each writer were acknowledged.
    pub requests: Vec<u64>,
    /// From the first request to the last reply.
    pub elapsed: Duration,
    /// In microseconds.
    pub latencies: Histogram<u64>,
}

struct Run {
    workload: Workload,
    deadline: Instant,
    latencies: RefCell<Histogram<u64>>,
}

pub async fn run(driver: &impl Driver, workload: &Workload, duration: Duration) -> Result<Outcome> {
    let mut connections = Vec::new();
    for _ in 0..workload.shape.writers {
        let connection = tokio::time::timeout(GRACE, driver.connect()).await;
        connections.push(connection.map_err(|_| silence())??);
    }
    let latencies = Histogram::new_with_max(GRACE.as_micros() as u64, 3).expect("valid bounds");
    let started = Instant::now();
    let run = Rc::new(Run {
        workload: workload.clone(),
        deadline: started + duration,
        latencies: RefCell::new(latencies),
    });
    let mut requests = vec![0; connections.len()];
    let all_writers = async {
        let mut writers = JoinSet::new();
        for (writer, connection) in (0..).zip(connections) {
            writers.spawn_local(write(Rc::clone(&run), writer, connection));
        }
        while let Some(joined) = writers.join_next().await {
            let (writer, count) =
                joined.map_err(|error| failure!("a writer failed: {error}"))??;
            requests[writer as usize] = count;
        }
        Result::<()>::Ok(())
    };
    tokio::time::timeout(duration + GRACE, LocalSet::new().run_until(all_writers))
        .await
        .map_err(|_| silence())??;
    let elapsed = started.elapsed();
    let latencies = run.latencies.borrow().clone();
    Ok(Outcome { requests, elapsed, latencies })
}

fn silence() -> Error {
    failure!("the broker has not answered for {GRACE:?}; look at its log")
}

/// Gives back the writer's number, and how many of its requests were acknowledged.
async fn write(run: Rc<Run>, writer: u32, mut connection: impl Writer) -> Result<(u32, u64)> {
    let mut value = run.workload.blank_value();
    let mut requests = 0;
    loop {
        connection.prepare(run.workload.request(writer, requests, &mut value));
        let sent = Instant::now();
        connection.send().await?;
        let answered = Instant::now();
        run.latencies.borrow_mut().saturating_record((answered - sent).as_micros() as u64);
        requests += 1;
        if answered >= run.deadline {
            return Ok((writer, requests));
        }
    }
}
