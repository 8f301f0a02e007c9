//! What the protocols rely on and HTTP alone cannot show: handles, transactional ids and waits.

use lowwater_access::{Grant, Right, ScramHash};
use lowwater_broker::*;
use lowwater_disk::SimDisk;
use lowwater_record::{BatchBuilder, Compression, Marker};

use crate::sim::*;

const ADMIN: &str = "the admin's token";

async fn secured() -> Node {
    let mut settings = Settings::default();
    settings.set_admin_token(ADMIN);
    assert!(!format!("{settings:?}").contains(ADMIN));
    Node::open(SimDisk::new(), settings, START, 0).await.unwrap()
}

fn on_topics(right: Right, patterns: &str) -> Grant {
    Grant { allow: vec![right], topics: Some(patterns.into()), ..Grant::default() }
}

async fn user(node: &Node, name: &str, grants: &[Grant]) -> Broker {
    node.sign_in(node.access().create_user(name, grants.into()).await.unwrap().reveal()).unwrap()
}

fn codes<T>(results: Vec<Result<T, Error>>) -> Vec<&'static str> {
    results.iter().map(|it| it.as_ref().map_or_else(Error::code, |_| "ok")).collect()
}

#[test]
fn users_and_deletions_survive_and_no_token_is_on_disk() {
    simulate(async {
        let node = secured().await;
        let kept =
            node.access().create_user("kept", vec![on_topics(Right::Read, "a*")]).await.unwrap();
        let gone = node.access().create_user("gone", Vec::new()).await.unwrap();
        node.access().delete_user("gone").await.unwrap();
        for node in [node.after_power_cut(1).await, node.after_restart().await] {
            let signed_in =
                node.acting_as(&node.access().sign_in_as("kept", kept.reveal()).unwrap());
            assert_eq!(signed_in.user().grants(), [on_topics(Right::Read, "a*")]);
            assert_eq!(code(node.access().sign_in_as("admin", kept.reveal())), "unauthenticated");
            assert_eq!(code(node.sign_in(gone.reveal())), "unauthenticated");
            assert!(node.has_on_disk("kept"));
            assert!(!node.has_on_disk(kept.reveal()) && !node.has_on_disk(ADMIN));
        }
    })
}

#[test]
fn a_topic_in_hand_gives_no_right_to_it() {
    simulate(async {
        let node = secured().await;
        let topics = [node.create("in", 1, &[]).await, node.create("out", 1, &[]).await];
        let pipe =
            user(&node, "pipe", &[on_topics(Right::Read, "in"), on_topics(Right::Write, "out")])
                .await;
        let mut batch = BatchBuilder::with_capacity(0);
        batch.push(START, None, Some(b"a"), &[]);
        let batch = batch.finish(Compression::None);
        let batches =
            [0, 1, 0].map(|at| node.producer().check_batch(topics[at].clone(), 0, &batch).unwrap());
        assert_eq!(
            codes(pipe.producer().append_batches(batches.into()).await.await),
            ["forbidden", "ok", "forbidden"]
        );
        assert_eq!(
            (node.words("in", 0).await, node.words("out", 0).await),
            ("".into(), "a".into())
        );

        let parts = topics.each_ref().map(|it| FetchPart::new(it, 0, Offset(0), 1000).unwrap());
        let options = FetchOptions {
            min_bytes: 1,
            max_bytes: 1000,
            wait: HOUR,
            isolation: Isolation::default(),
        };
        assert_eq!(codes(pipe.reads().fetch(parts.into(), options).await), ["ok", "forbidden"]);
        assert_eq!(
            code(pipe.topics().delete(topics[0].name(), Some(topics[0].id())).await),
            "forbidden"
        );
        assert_eq!(code(pipe.close().await), "forbidden");
        assert!(anonymous(&node).topics().with_id(topics[0].id()).is_none());
    })
}

#[test]
fn only_a_grant_lets_one_user_fence_another() {
    simulate(async {
        let node = secured().await;
        let ann = user(&node, "ann", &[on_topics(Right::Write, "a")]).await;
        let bob = user(&node, "bob", &[on_topics(Right::Write, "*")]).await;
        let reader = user(&node, "reader", &[on_topics(Right::Read, "*")]).await;
        let grant = Grant { transactions: Some("job-*".into()), ..on_topics(Right::Write, "a") };
        let heir = user(&node, "heir", &[grant]).await;

        assert_eq!(code(reader.transactions().init("job-1", MINUTE, None).await), "forbidden");
        ann.transactions().init("job-1", MINUTE, None).await.unwrap();
        let producer = ann.transactions().init("job-1", MINUTE, None).await.unwrap();
        assert_eq!(code(bob.transactions().init("job-1", MINUTE, None).await), "forbidden");
        assert_eq!(
            code(bob.transactions().end("job-1", producer, Marker::Abort).await),
            "forbidden"
        );
        assert_eq!((ann.transactions().list().len(), bob.transactions().list().len()), (1, 0));
        heir.transactions().init("job-1", MINUTE, None).await.unwrap();
        assert_eq!(code(ann.transactions().init("job-1", MINUTE, None).await), "forbidden");
    })
}

#[test]
fn the_rightful_producer_keeps_its_transactional_id() {
    simulate(async {
        let open = Node::start(&[]).await;
        Producer::init(&open, "job").await.unwrap();
        let mut settings = Settings::default();
        settings.set_admin_token(ADMIN);
        let node = Node::open(open.disk.after_kill(), settings, START, 1).await.unwrap();
        let admin = node.sign_in(ADMIN).unwrap();
        let ann = user(&node, "ann", &[on_topics(Right::Write, "a")]).await;
        let bob = user(&node, "bob", &[on_topics(Right::Write, "a")]).await;
        let init = async |user: &Broker, id| user.transactions().init(id, MINUTE, None).await;

        init(&ann, "job").await.expect("sign-in was turned on");
        for id in ["job", "unused"] {
            init(&admin, id).await.unwrap();
        }
        assert_eq!(code(init(&bob, "job").await), "forbidden");
        for id in ["job", "unused"] {
            init(&ann, id).await.expect("the admin has only fenced it");
        }
        node.access().delete_user("ann").await.unwrap();
        init(&bob, "job").await.expect("its owner is gone");

        let producer = init(&admin, "admins").await.unwrap();
        admin.transactions().add_group("admins", producer, "g").await.unwrap();
        assert_eq!(code(init(&bob, "admins").await), "forbidden");
    })
}

#[test]
fn deleting_a_user_ends_its_long_polls_and_a_namesake_does_not_revive_it() {
    simulate(async {
        let node = secured().await;
        let topic = node.create("t", 1, &[]).await;
        let grant = Grant { groups: Some("g".into()), ..on_topics(Right::Read, "t") };
        let shop = user(&node, "shop", std::slice::from_ref(&grant)).await;
        let cursor = shop.reads().cursor("t", Start::Earliest).await.unwrap();
        let poll = Poll { topics: vec!["t".into()], options: waiting(HOUR), ..Poll::default() };
        let part = FetchPart::new(&topic, 0, Offset(0), 1000).unwrap();
        let options = FetchOptions {
            min_bytes: 1,
            max_bytes: 1000,
            wait: HOUR,
            isolation: Isolation::default(),
        };
        let (one, all, polled, fetched, (), ()) = tokio::join!(
            shop.read_partition("t", 0, Start::Earliest, waiting(HOUR)),
            shop.reads().topic("t", cursor, waiting(HOUR)),
            shop.poll("g", poll),
            shop.reads().fetch(vec![part], options),
            shop.user().revoked(),
            async {
                tokio::time::sleep(SECOND).await;
                node.access().delete_user("shop").await.unwrap();
            },
        );
        assert_eq!([code(one), code(all), code(polled), codes(fetched)[0]], ["unauthenticated"; 4]);
        assert!(node.now() < START + MINUTE);
        user(&node, "shop", &[grant]).await.topics().get("t").unwrap();
        assert_eq!(code(shop.topics().get("t")), "unauthenticated");
    })
}

#[test]
fn an_unknown_name_gets_a_steady_challenge_and_no_proof_passes() {
    simulate(async {
        let node = secured().await;
        let challenge = |name| node.access().scram_challenge(name, ScramHash::Sha256);
        assert_eq!(challenge("ann").salt(), challenge("ann").salt());
        assert_ne!(challenge("ann").salt(), challenge("bob").salt());
        let restarted = node.after_kill().await.access().scram_challenge("ann", ScramHash::Sha256);
        assert_eq!(challenge("ann").salt(), restarted.salt());
        for name in ["ann", "admin"] {
            for proof in [&[][..], &[0; 32]] {
                assert_eq!(
                    code(node.access().sign_in_with_proof(challenge(name), b"m", proof)),
                    "unauthenticated"
                );
            }
        }
    })
}
