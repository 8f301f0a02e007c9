//! Choosing replicas and leaders, with few moves. The metadata shard counts for nothing, since every
//! node has all of it, and it is given other voters only in place of those that go.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use lowwater_state::ShardId;

use super::{Placement, REPLICAS};
use crate::ids::MemberId;

/// Two nodes trade shards only to close their gap by this share of the larger load, and this much.
const WORTHWHILE_SHARE: u64 = 10;
const WORTHWHILE_BYTES: u64 = 1 << 20;

fn data_shards() -> impl Iterator<Item = usize> + Clone {
    1..=usize::from(ShardId::DATA_SHARDS)
}

fn size(sizes: &[u64], shard: usize) -> u64 {
    sizes.get(shard).copied().unwrap_or(0)
}

impl Placement {
    /// Adds a member. It takes the place of its node's last disk, and of any replica that is lacking.
    pub(crate) fn admit(&mut self, member: MemberId, address: String) {
        if let Some(old) = self.member_of(member.node()).filter(|old| *old != member) {
            self.replicas.iter_mut().flatten().filter(|it| **it == old).for_each(|it| *it = member);
            self.forget(old);
        }
        self.members.insert(member, address);
        self.fill(&[], |_| true);
        self.even_out_leaders();
    }

    /// Gives a member's shards to the others, first to those that are up. `sizes` are the shards'.
    pub(crate) fn drain(
        &mut self,
        member: MemberId,
        sizes: &[u64],
        is_up: impl Fn(MemberId) -> bool,
    ) {
        self.leaving.insert(member);
        self.replicas.iter_mut().for_each(|replicas| replicas.retain(|it| *it != member));
        self.fill(sizes, is_up);
        self.even_out_leaders();
    }

    /// Evens out how many shards the members keep, then how many bytes, and then how many they lead.
    pub(crate) fn rebalance(&mut self, sizes: &[u64]) {
        self.even_out_replicas(sizes);
        self.even_out_bytes(sizes);
        self.even_out_leaders();
    }

    fn shards_of(&self, member: MemberId) -> impl Iterator<Item = usize> + Clone {
        data_shards().filter(move |shard| self.replicas[*shard].contains(&member))
    }

    /// How many shards a member keeps, and their size.
    fn load(&self, member: MemberId, sizes: &[u64]) -> (usize, u64) {
        (self.shards_of(member).count(), self.shards_of(member).map(|it| size(sizes, it)).sum())
    }

    /// The shards that could go from one member to another.
    fn movable(&self, from: MemberId, to: MemberId) -> impl Iterator<Item = usize> + Clone {
        self.shards_of(from).filter(move |shard| !self.replicas[*shard].contains(&to))
    }

    fn shift(&mut self, shard: usize, from: MemberId, to: MemberId) {
        self.replicas[shard].retain(|it| *it != from);
        self.replicas[shard].push(to);
    }

    /// Gives each shard that lacks replicas those with the least load, the largest shards first.
    fn fill(&mut self, sizes: &[u64], is_up: impl Fn(MemberId) -> bool) {
        let mut shards = Vec::from_iter(0..self.replicas.len());
        shards.sort_by_key(|shard| Reverse(size(sizes, *shard)));
        for shard in shards {
            for _ in self.replicas[shard].len()..REPLICAS {
                let others = self.staying().filter(|it| !self.replicas[shard].contains(it));
                let lightest = others.min_by_key(|it| (!is_up(*it), self.load(*it, sizes)));
                self.replicas[shard].extend(lightest);
            }
        }
    }

    fn even_out_replicas(&mut self, sizes: &[u64]) {
        loop {
            let loads = || self.staying().map(|member| (self.load(member, sizes), member));
            let (Some((most, from)), Some((least, to))) = (loads().max(), loads().min()) else {
                return;
            };
            // The size that each of the moves between these two should have.
            let Some(ideal) =
                most.1.saturating_sub(least.1).checked_div((most.0 - least.0) as u64 / 2 * 2)
            else {
                return;
            };
            let best = self.movable(from, to).min_by_key(|it| size(sizes, *it).abs_diff(ideal));
            let Some(shard) = best else { return };
            self.shift(shard, from, to);
        }
    }

    /// Each trade lowers the sum of the loads' squares, so they come to an end.
    fn even_out_bytes(&mut self, sizes: &[u64]) {
        while let Some((_, [from, to], [given, taken])) = self.trades(sizes).max() {
            self.shift(given, from, to);
            self.shift(taken, to, from);
        }
    }

    /// Pairs of members and of shards that are worth a trade, with how much closer it brings them.
    fn trades(&self, sizes: &[u64]) -> impl Iterator<Item = (u64, [MemberId; 2], [usize; 2])> {
        let replicas = BTreeSet::from_iter(self.replicas.iter().flatten().copied());
        let loads = Vec::from_iter(replicas.into_iter().map(|it| (it, self.load(it, sizes).1)));
        let mut trades = Vec::new();
        for &(from, more) in &loads {
            for &(to, less) in loads.iter().filter(|(_, less)| *less < more) {
                for given in self.movable(from, to) {
                    trades.extend(self.movable(to, from).filter_map(|taken| {
                        let moved = size(sizes, given).checked_sub(size(sizes, taken))?;
                        let gain = (more - less).checked_sub((more - less).abs_diff(2 * moved))?;
                        let is_worthwhile = gain >= (more / WORTHWHILE_SHARE).max(WORTHWHILE_BYTES);
                        is_worthwhile.then_some((gain, [from, to], [given, taken]))
                    }));
                }
            }
        }
        trades.into_iter()
    }

    fn led_by(&self, member: MemberId) -> impl Iterator<Item = usize> {
        data_shards().filter(move |shard| self.replicas[*shard].first() == Some(&member))
    }

    fn even_out_leaders(&mut self) {
        let members = Vec::from_iter(self.staying());
        while members.iter().any(|&member| {
            let count = self.led_by(member).count();
            self.pass_a_lead_on(member, count.saturating_sub(1), &mut BTreeSet::from([member]))
        }) {}
    }

    /// Has a member lead one shard less, and one that leads fewer than `limit` one more. It may go
    /// by way of others, which then lead as many as before.
    fn pass_a_lead_on(
        &mut self,
        from: MemberId,
        limit: usize,
        tried: &mut BTreeSet<MemberId>,
    ) -> bool {
        let others = |shard: usize| {
            self.replicas[shard].iter().enumerate().map(move |(at, to)| (shard, at, *to))
        };
        let mut options = Vec::from_iter(self.led_by(from).flat_map(others));
        options.sort_by_key(|(_, _, to)| self.led_by(*to).count());
        for (shard, at, to) in options {
            if tried.insert(to)
                && (self.led_by(to).count() < limit || self.pass_a_lead_on(to, limit, tried))
            {
                self.replicas[shard].swap(0, at);
                return true;
            }
        }
        false
    }
}
