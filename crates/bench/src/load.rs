//! One timed run: every writer sends its next request as soon as the last is acknowledged. Then all
//! is read back.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use lowwater_command::{Error, Result, failure};

use super::driver::{Driver, Reader, Writer};
use super::machine::CpuTimes;
use super::workload::Workload;

/// How long the last replies may take.
pub const GRACE: Duration = Duration::from_secs(60);

pub struct Outcome {
    /// How many requests were acknowledged.
    pub requests: u64,
    /// From the first request to the last reply.
    pub elapsed: Duration,
    /// What the whole machine did meanwhile.
    pub cpu: Option<CpuTimes>,
    pub latencies: Latencies,
    /// How long it took to read everything back, if that came afterwards.
    pub reading: Option<Duration>,
}

/// In microseconds.
pub struct Latencies(RefCell<Histogram<u64>>);

impl Latencies {
    pub fn new() -> Self {
        let histogram = Histogram::new_with_max(GRACE.as_micros() as u64, 3);
        Self(RefCell::new(histogram.expect("valid bounds")))
    }

    pub fn record(&self, latency: Duration) {
        self.0.borrow_mut().saturating_record(latency.as_micros() as u64);
    }

    pub fn millis_at(&self, quantile: f64) -> f64 {
        self.0.borrow().value_at_quantile(quantile) as f64 / 1e3
    }
}

/// Fails if `work` takes [`GRACE`] longer than it should.
pub async fn within<T>(expected: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let silence = || failure!("the broker has not answered for {GRACE:?}; look at its log");
    tokio::time::timeout(expected + GRACE, work).await.map_err(|_| silence())?
}

pub async fn writers<D: Driver>(driver: &D, workload: &Workload) -> Result<Vec<D::Writer>> {
    let mut writers = Vec::new();
    for _ in 0..workload.shape.writers {
        writers.push(within(Duration::ZERO, driver.writer()).await?);
    }
    Ok(writers)
}

pub fn wrong_record(partition: u32, after: u64) -> Error {
    failure!("partition {partition} has a wrong record after {after} right ones")
}

pub async fn run(driver: &impl Driver, workload: &Workload, duration: Duration) -> Result<Outcome> {
    let connections = writers(driver, workload).await?;
    let (latencies, cpu_before, started) = (Latencies::new(), CpuTimes::now(), Instant::now());
    let write = async |(writer, mut connection): (u32, _)| {
        let mut value = workload.blank_value();
        let mut requests = 0;
        loop {
            Writer::prepare(&mut connection, workload.request(writer, requests, &mut value));
            let sent = Instant::now();
            Writer::send(&mut connection).await?;
            let answered = Instant::now();
            latencies.record(answered - sent);
            requests += 1;
            if answered - started >= duration {
                return Ok(requests);
            }
        }
    };
    let writing = (0..).zip(connections).map(write);
    let requests = within(duration, try_join_all(writing)).await?;
    let (elapsed, cpu) = (started.elapsed(), CpuTimes::since(cpu_before));
    let reading = Some(read_back(driver, workload, &requests).await?);
    Ok(Outcome { requests: requests.iter().sum(), elapsed, cpu, latencies, reading })
}

/// Checks that the topic has each acknowledged record once, whole, in its place and order.
async fn read_back(
    driver: &impl Driver,
    workload: &Workload,
    requests: &[u64],
) -> Result<Duration> {
    let (mut found, mut reading) = (0, Duration::ZERO);
    for partition in 0..workload.shape.partitions {
        let mut reader = within(Duration::ZERO, driver.reader(partition, false)).await?;
        let (mut checker, mut right, started) = (workload.checker(partition), 0, Instant::now());
        loop {
            let (before, mut is_wrong) = (right, false);
            let check = |value: &[u8]| match checker.origin(value) {
                Some((writer, request)) if request < requests[writer] && !is_wrong => right += 1,
                _ => is_wrong = true,
            };
            within(Duration::ZERO, reader.read(check)).await?;
            if is_wrong {
                return Err(wrong_record(partition, right));
            } else if right == before {
                break;
            }
        }
        (found, reading) = (found + right, reading + started.elapsed());
    }
    match requests.iter().sum::<u64>() * workload.shape.records_a_request() {
        acknowledged if acknowledged == found => Ok(reading),
        acknowledged => {
            Err(failure!("{acknowledged} records were acknowledged, but {found} read back"))
        }
    }
}
