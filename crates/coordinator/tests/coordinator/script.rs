//! Runs lines of `event => what clients are told`.
//!
//! A client is a letter. `a@i` is static, with instance id `i`. Each remembers the id and the
//! generation that it was last given. Sessions last 10 s, and rebalances 30 s.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};
use lowwater_coordinator::*;

#[derive(Clone, Default)]
pub struct Client {
    pub id: String,
    pub instance: Option<String>,
    pub generation: i32,
    /// Whom it was last told to assign to.
    followers: Vec<String>,
}

impl Client {
    fn caller(&self) -> Caller<'_> {
        let identity = Identity { member_id: &self.id, instance_id: self.instance.as_deref() };
        Caller { identity, generation: self.generation }
    }
}

/// How a consumer's metadata begins, for topics that are given with commas between.
fn subscription(topics: &str) -> Vec<u8> {
    let mut bytes = vec![0, 1];
    bytes.put_u32(topics.split(',').count() as u32);
    for topic in topics.split(',') {
        bytes.put_u16(topic.len() as u16);
        bytes.put_slice(topic.as_bytes());
    }
    bytes
}

pub struct World {
    pub group: ClassicGroup,
    pub now: Instant,
    pub clients: BTreeMap<String, Client>,
    pub waiting: BTreeMap<Ticket, String>,
    pub saved: GroupMetadata,
    config: Config,
    /// The client that each member id was given to.
    owners: BTreeMap<String, String>,
    joins: u128,
}

impl World {
    pub fn new(config: Config) -> Self {
        let now = Instant::now();
        let group = ClassicGroup::restore(config.clone(), GroupMetadata::default(), now);
        let (clients, waiting, saved, owners, joins) = Default::default();
        Self { group, now, clients, waiting, saved, config, owners, joins }
    }

    fn client(&mut self, word: &str) -> (String, Client) {
        let (name, instance) = word.split_once('@').map_or((word, None), |(a, b)| (a, Some(b)));
        let new =
            Client { instance: instance.map(Into::into), generation: -1, ..Client::default() };
        (name.into(), self.clients.entry(name.into()).or_insert(new).clone())
    }

    /// Gives what clients are told, in the order of their names.
    pub fn step(&mut self, event: &str) -> String {
        let words = Vec::from_iter(event.split_whitespace());
        let verdict =
            |it: Result<(), MemberError>| it.map_or_else(|e| format!("{e:?}"), |()| "ok".into());
        let mut told = Vec::new();
        match words[..] {
            ["join", who, ref options @ ..] => self.join(who, options),
            ["sync", who] => {
                let (name, client) = self.client(who);
                // Each member is assigned its own id.
                let assignments =
                    client.followers.iter().map(|id| (&**id, id.as_bytes())).collect();
                let (caller, protocol_type, protocol) = (client.caller(), None, None);
                let sync = Sync { caller, protocol_type, protocol, assignments };
                self.waiting.insert(self.group.sync(&sync, self.now), name);
            }
            [verb @ ("beat" | "commit" | "transact"), who] => {
                let client = self.client(who).1;
                told.push(verdict(match verb {
                    "beat" => self.group.heartbeat(client.caller(), self.now),
                    "commit" => self.group.admit_commit(client.caller(), self.now),
                    _ => self.group.admit_transactional_commit(client.caller()),
                }));
            }
            ["leave", ref who @ ..] => {
                let clients = Vec::from_iter(who.iter().map(|who| self.client(who).1));
                let leavers = Vec::from_iter(clients.iter().map(|it| it.caller().identity));
                told.extend(self.group.leave(&leavers, self.now).into_iter().map(verdict));
            }
            ["forget", who] => _ = self.clients.remove(who),
            [verb @ ("save" | "fail")] => {
                if let Some(Save { id, group_metadata }) = self.group.take_save() {
                    self.group.saved(id, verb == "save", self.now);
                    if verb == "save" {
                        self.saved = group_metadata;
                    }
                }
            }
            ["wait", seconds] => {
                let until = self.now + Duration::from_secs(seconds.parse().unwrap());
                while let Some(deadline) = self.group.next_deadline().filter(|it| *it <= until) {
                    self.now = self.now.max(deadline);
                    self.group.expire(self.now);
                }
                self.now = until;
            }
            ["restart"] => {
                self.group =
                    ClassicGroup::restore(self.config.clone(), self.saved.clone(), self.now);
                self.waiting.clear();
            }
            ["state"] => told.push(format!(
                "{:?} of {}",
                self.group.state(),
                self.group.group_metadata().members.len()
            )),
            _ => panic!("no such event: {event}"),
        }
        let replies = self.group.take_replies();
        for (ticket, reply) in &replies {
            if let Reply::Joined(joined) = reply {
                self.owners.insert(joined.member_id.clone(), self.waiting[ticket].clone());
            }
        }
        let mut replies =
            Vec::from_iter(replies.into_iter().map(|(ticket, it)| self.tell(ticket, it)));
        replies.sort();
        told.extend(replies);
        told.join(", ")
    }

    fn join(&mut self, who: &str, options: &[&str]) {
        let (name, client) = self.client(who);
        let option = |key: &str| options.iter().find_map(|it| it.strip_prefix(key));
        let topics = option("reads=").map(subscription).unwrap_or_default();
        let metadata = Bytes::from([&topics, option("owns=").unwrap_or("").as_bytes()].concat());
        let protocol = |name: &str| Protocol { name: name.into(), metadata: metadata.clone() };
        let profile = Profile {
            instance_id: client.instance,
            client_id: name.clone(),
            client_host: "host".into(),
            session_timeout: Duration::from_secs(
                option("session=").map_or(10, |it| it.parse().unwrap()),
            ),
            rebalance_timeout: Duration::from_secs(30),
            protocols: option("offers=").unwrap_or("range").split(',').map(protocol).collect(),
        };
        let join = Join {
            member_id: client.id,
            protocol_type: option("type=").unwrap_or("consumer").into(),
            profile,
            can_rejoin_with_id: option("modern").is_some(),
            can_skip_assignment: option("modern").is_some(),
        };
        self.joins += 1;
        self.waiting.insert(self.group.join(join, self.joins, self.now), name);
    }

    fn tell(&mut self, ticket: Ticket, reply: Reply) -> String {
        let name = self.waiting.remove(&ticket).expect("each request is answered only once");
        let client = self.clients.entry(name.clone()).or_default();
        match reply {
            Reply::Joined(Joined {
                generation,
                protocol,
                leader,
                member_id,
                members,
                skips_assignment,
                ..
            }) => {
                let role = match (leader == member_id, skips_assignment) {
                    (true, false) => format!("leads {}", members.len()),
                    (true, true) => format!("watches {}", members.len()),
                    (false, _) => {
                        format!("follows {}", self.owners.get(&leader).map_or("?", |it| it))
                    }
                };
                (client.id, client.generation) = (member_id, generation);
                client.followers = members.into_iter().map(|member| member.id).collect();
                format!("{name} {role} in {generation} by {protocol}")
            }
            Reply::Synced(Synced { assignment, .. }) => {
                let is_saved = self.saved.members.values().any(|it| it.assignment == assignment);
                assert!(is_saved, "{name} was given an assignment that is not saved");
                let owner = self.owners.get(str::from_utf8(&assignment).unwrap());
                format!("{name} gets {}", owner.map_or("nothing", |it| it))
            }
            Reply::Refused(MemberError::MemberIdRequired(id)) => {
                client.id = id;
                format!("{name} MemberIdRequired")
            }
            Reply::Refused(error) => format!("{name} {error:?}"),
        }
    }

    /// A line with no `=>` must tell nobody anything.
    #[track_caller]
    pub fn check(&mut self, script: &str) -> &mut Self {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (event, expected) = line.split_once("=>").unwrap_or((line, ""));
            assert_eq!(self.step(event), expected.trim(), "at `{line}`");
        }
        self
    }
}
