//! Grants. What none of them allows is denied, and no right implies another.

use std::fmt;

use lowwater_retention::{Patterns, Quoted};
use serde::{Deserialize, Serialize};

const MAX_GRANTS: usize = 64;
const MAX_PATTERN_BYTES: usize = 1024;

/// Something that a grant allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Read,
    Write,
    Admin,
    /// Only to see that it exists and how it stands, which every other right allows too.
    Watch,
}

impl Right {
    /// The rights that together allow everything.
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];
    const EACH: [Self; 4] = [Self::Read, Self::Write, Self::Admin, Self::Watch];

    /// The right with this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::EACH.into_iter().find(|right| right.name() == name)
    }

    /// Its name in a grant.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
            Self::Watch => "watch",
        }
    }
}

/// A kind of thing that is guarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Topic,
    Group,
    TransactionalId,
    /// The broker as a whole. No grant covers it.
    Cluster,
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Topic => "topic",
            Self::Group => "group",
            Self::TransactionalId => "transactional id",
            Self::Cluster => "broker",
        })
    }
}

/// Rights on the names that match. Each list is of comma-separated patterns with `*`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub allow: Vec<Right>,
    pub topics: Option<String>,
    pub groups: Option<String>,
    /// Kafka's transactional ids.
    pub transactions: Option<String>,
}

impl Grant {
    /// Every right on every name.
    pub fn everything() -> Self {
        let all = || Some("*".to_owned());
        Self { allow: Right::ALL.into(), topics: all(), groups: all(), transactions: all() }
    }

    fn targets(&self) -> impl Iterator<Item = (Resource, &str)> {
        let targets = [
            (Resource::Topic, &self.topics),
            (Resource::Group, &self.groups),
            (Resource::TransactionalId, &self.transactions),
        ];
        targets.into_iter().filter_map(|(resource, list)| Some((resource, list.as_deref()?)))
    }

    fn check(&self) -> Result<(), String> {
        if !(1..=Right::EACH.len()).contains(&self.allow.len()) {
            return Err("allow must list read, write, admin or watch, each at most once".into());
        }
        if self.targets().next().is_none() {
            return Err("it is on nothing; give it topics, groups or transactions".into());
        }
        self.targets().try_for_each(|(resource, list)| check_patterns(resource, list))
    }
}

fn check_patterns(resource: Resource, list: &str) -> Result<(), String> {
    let can_match = |c: char| match resource {
        Resource::Topic => c.is_ascii_alphanumeric() || "._-*, ".contains(c),
        _ => !c.is_control(),
    };
    let is_empty = Patterns::new(list) == Patterns::default();
    if is_empty || list.len() > MAX_PATTERN_BYTES || !list.chars().all(can_match) {
        return Err(format!(
            "{} is no {resource} pattern; give 1 to {MAX_PATTERN_BYTES} bytes of comma-separated \
             names, in which * stands for any characters",
            Quoted(list)
        ));
    }
    Ok(())
}

/// Says what is wrong with the first grant that is too large, or could never apply.
pub fn check_grants(grants: &[Grant]) -> Result<(), String> {
    if grants.len() > MAX_GRANTS {
        return Err(format!("a user has at most {MAX_GRANTS} grants; join their patterns"));
    }
    let check = |(at, grant): (usize, &Grant)| {
        grant.check().map_err(|fault| format!("grants[{at}]: {fault}"))
    };
    grants.iter().enumerate().try_for_each(check)
}

/// One user's grants, ready to be asked.
#[derive(Debug, Default)]
pub struct Permissions(Vec<(Resource, Vec<Right>, Patterns)>);

impl Permissions {
    /// The sum of these grants.
    pub fn new(grants: &[Grant]) -> Self {
        let rules = grants.iter().flat_map(|grant| {
            grant.targets().map(|(kind, list)| (kind, grant.allow.clone(), Patterns::new(list)))
        });
        Self(rules.collect())
    }

    fn patterns(
        &self,
        right: Option<Right>,
        resource: Resource,
    ) -> impl Iterator<Item = &Patterns> {
        let rules = self.0.iter().filter(move |(kind, rights, _)| {
            *kind == resource && right.is_none_or(|right| rights.contains(&right))
        });
        rules.map(|(_, _, patterns)| patterns)
    }

    /// Whether a grant gives `right` on this name. With `None`, any right will do.
    pub fn allow(&self, right: Option<Right>, resource: Resource, name: &str) -> bool {
        self.patterns(right, resource).any(|patterns| patterns.matches(name))
    }

    /// Whether a grant gives `right` on any name at all.
    pub fn allow_somewhere(&self, right: Right, resource: Resource) -> bool {
        self.patterns(Some(right), resource).next().is_some()
    }
}
