//! One run at a fixed rate, with a reader on each partition.
//!
//! A record's latency runs from when its request was due until a reader has it. So while the broker
//! stalls, the requests that could not even be sent count too.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{try_join, try_join_all};
use lowwater_command::Result;
use tokio::sync::Semaphore;

use super::driver::{Driver, Reader, Writer};
use super::load::{self, Latencies, Outcome, within, wrong_record};
use super::machine::CpuTimes;
use super::workload::Workload;

/// Lets the readers begin to wait before the first request is due.
const LEAD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
struct Schedule {
    start: Instant,
    interval: Duration,
    requests: u64,
}

impl Schedule {
    fn due(self, request: u64) -> Instant {
        self.start + self.interval.mul_f64(request as f64)
    }

    /// Gains a permit as each request falls due. A thread does it, since tokio's timers are only
    /// good to a millisecond.
    fn tick(self) -> Arc<Semaphore> {
        let due = Arc::new(Semaphore::new(0));
        let weak = Arc::downgrade(&due);
        std::thread::spawn(move || {
            for request in 0..self.requests {
                std::thread::sleep(self.due(request).saturating_duration_since(Instant::now()));
                let Some(due) = weak.upgrade() else { return };
                due.add_permits(1);
            }
        });
        due
    }
}

pub async fn run(
    driver: &impl Driver,
    workload: &Workload,
    rate: u32,
    duration: Duration,
) -> Result<Outcome> {
    let connections = load::writers(driver, workload).await?;
    let mut readers = Vec::new();
    for partition in 0..workload.shape.partitions {
        readers.push(within(Duration::ZERO, driver.reader(partition, true)).await?);
    }
    let records_a_request = workload.shape.records_a_request();
    let interval = Duration::from_secs_f64(records_a_request as f64 / f64::from(rate));
    let requests = duration.div_duration_f64(interval).ceil() as u64;
    let schedule = Schedule { start: Instant::now() + LEAD, interval, requests };
    let (ticks, cpu_before, latencies) = (schedule.tick(), CpuTimes::now(), Latencies::new());
    // For each writer, the place in the schedule of each request that it sent.
    let places = RefCell::new(vec![Vec::new(); connections.len()]);
    let (taken, unread) = (Cell::new(0), Cell::new(requests * records_a_request));
    let finished_at = Cell::new(schedule.start);

    let write = async |(writer, mut connection): (u32, _)| {
        let (mut value, mut sent) = (workload.blank_value(), 0);
        while taken.get() < requests {
            places.borrow_mut()[writer as usize].push(taken.replace(taken.get() + 1));
            // Permits go to those who wait in the order in which they came.
            ticks.acquire().await.expect("it is never closed").forget();
            Writer::prepare(&mut connection, workload.request(writer, sent, &mut value));
            Writer::send(&mut connection).await?;
            sent += 1;
        }
        finished_at.set(Instant::now());
        Ok(())
    };
    let read = async |(partition, mut reader): (u32, _)| {
        let (mut checker, mut right, mut is_wrong) = (workload.checker(partition), 0, false);
        while unread.get() > 0 {
            let time = |value: &[u8]| {
                let place = |(writer, sent): (usize, u64)| {
                    places.borrow()[writer].get(sent as usize).copied()
                };
                let Some(place) = checker.origin(value).and_then(place) else {
                    is_wrong = true;
                    return;
                };
                latencies.record(schedule.due(place).elapsed());
                unread.set(unread.get().saturating_sub(1));
                right += 1;
            };
            Reader::read(&mut reader, time).await?;
            if is_wrong {
                return Err(wrong_record(partition, right));
            }
        }
        Ok(())
    };
    let writing = try_join_all((0..).zip(connections).map(write));
    within(duration, try_join(writing, try_join_all((0..).zip(readers).map(read)))).await?;
    let elapsed = finished_at.get().max(schedule.due(requests)) - schedule.start;
    Ok(Outcome { requests, elapsed, cpu: CpuTimes::since(cpu_before), latencies, reading: None })
}
