//! The one door to the object store. Its errors name the object.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future, stream};
use lowwater_broker::Timestamp;
use lowwater_disk::{RealDisk, create_dir_durably};
use lowwater_state::Timeline;
use object_store::path::Path;
use object_store::{GetOptions, MultipartUpload, ObjectStore, ObjectStoreExt, PutPayload};

use crate::names::Name;
use crate::{Error, Location, Patience, blocking, frame, staged};

/// A place that keeps backups. Clones share it.
#[derive(Clone)]
pub struct Vault {
    store: Arc<dyn ObjectStore>,
    location: Arc<str>,
    /// `None` unless it is a directory.
    root: Option<PathBuf>,
}

/// An object, as a listing shows it.
pub(crate) struct Listed<N> {
    pub name: N,
    pub bytes: u64,
    /// By the store's clock.
    pub written_at: Timestamp,
}

impl Vault {
    /// A vault to read or prune. It makes no request yet.
    pub fn open(location: &Location, patience: Patience) -> Result<Self, Error> {
        if matches!(location, Location::Directory(path) if path.try_exists().is_ok_and(|it| !it)) {
            return Err(Error::NoBackup(location.to_string()));
        }
        let unusable = |why| Error::Unusable { location: location.to_string(), why };
        let store = location.connect(patience).map_err(unusable)?;
        let root = if let Location::Directory(path) = location { Some(path.clone()) } else { None };
        Ok(Self { root, ..Self::on(store, &location.to_string()) })
    }

    /// As [`Self::open`], making the directory if there is none. A bucket must exist.
    pub fn create(location: &Location, patience: Patience) -> Result<Self, Error> {
        if let Location::Directory(path) = location {
            create_dir_durably(&RealDisk, path).map_err(Error::io("create", path))?;
            if !path.is_dir() {
                let why = "it is a file; name a directory".into();
                return Err(Error::Unusable { location: location.to_string(), why });
            }
        }
        Self::open(location, patience)
    }

    /// A vault in any store. Messages call it `location`.
    pub fn on(store: Arc<dyn ObjectStore>, location: &str) -> Self {
        Self { store, location: location.trim_end_matches('/').into(), root: None }
    }

    /// Where it is, for messages.
    pub fn location(&self) -> &str {
        &self.location
    }

    pub(crate) fn describe(&self, key: &str) -> String {
        format!("{}/{key}", self.location)
    }

    pub(crate) fn damaged(&self, key: &str, why: impl ToString) -> Error {
        Error::Damaged { object: self.describe(key), why: why.to_string() }
    }

    fn failed(&self, action: &'static str, key: &str, error: object_store::Error) -> Error {
        let object = self.describe(key);
        match error {
            object_store::Error::NotFound { .. } if action == "read" => Error::Missing { object },
            error => Error::Store { action, object, source: error.into() },
        }
    }

    pub(crate) async fn timelines(&self) -> Result<Vec<Timeline>, Error> {
        let top = self.store.list_with_delimiter(None).await;
        let folders = top.map_err(|error| self.failed("list", "", error))?.common_prefixes;
        Ok(folders.iter().filter_map(|folder| folder.filename()?.parse().ok()).collect())
    }

    /// A timeline's objects of one kind, in no order; with `after`, those that sort after it.
    pub(crate) async fn list<N: Name>(
        &self,
        timeline: Timeline,
        after: Option<String>,
    ) -> Result<Vec<Listed<N>>, Error> {
        let folder = format!("{timeline}/{}", N::FOLDER);
        let prefix = Path::from(&*folder);
        let objects = match after {
            Some(name) => {
                self.store.list_with_offset(Some(&prefix), &format!("{folder}/{name}").into())
            }
            None => self.store.list(Some(&prefix)),
        };
        let ours = objects.try_filter_map(|object| {
            let name = object.location.as_ref().get(folder.len() + 1..).and_then(N::parse);
            let written_at = Timestamp(object.last_modified.timestamp_millis());
            future::ok(name.map(|name| Listed { name, bytes: object.size, written_at }))
        });
        ours.try_collect().await.map_err(|error| self.failed("list", &folder, error))
    }

    /// The content of an object that is one frame.
    pub(crate) async fn read(&self, key: &str) -> Result<Bytes, Error> {
        let bytes = self.get(key, None).await?;
        frame::open(key, 0, &bytes).map_err(|why| self.damaged(key, why))
    }

    /// An object's bytes, unchecked.
    pub(crate) async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, Error> {
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        let bytes = async { self.store.get_opts(&key.into(), options).await?.bytes().await };
        bytes.await.map_err(|error| self.failed("read", key, error))
    }

    /// Durably writes an object that is one frame.
    pub(crate) async fn write(&self, key: &str, content: Bytes) -> Result<(), Error> {
        self.put(key, PutPayload::from_iter(frame::seal(key, 0, content))).await
    }

    async fn put(&self, key: &str, payload: PutPayload) -> Result<(), Error> {
        let _staging = self.protect_staged().await;
        let put = self.store.put(&key.into(), payload).await;
        put.map(drop).map_err(|error| self.failed("write", key, error))
    }

    /// Durably writes an object, with one of its `count` parts in memory at a time.
    pub(crate) async fn write_parts<F: Future<Output = Result<PutPayload, Error>>>(
        &self,
        key: &str,
        count: u64,
        part: impl Fn(u64) -> F,
    ) -> Result<(), Error> {
        if count == 1 {
            return self.put(key, part(0).await?).await;
        }
        let _staging = self.protect_staged().await;
        let failed = |error| self.failed("write", key, error);
        let upload = self.store.put_multipart(&key.into()).await.map_err(failed)?;
        let mut unfinished = Unfinished(Some(upload));
        let upload = unfinished.0.as_mut().expect("it was just set");
        let sent = async {
            for number in 0..count {
                let payload = part(number).await?;
                upload.put_part(payload).await.map_err(failed)?;
            }
            upload.complete().await.map(drop).map_err(failed)
        };
        let sent = sent.await;
        if let (Some(mut upload), true) = (unfinished.0.take(), sent.is_err()) {
            // The first error is the one to report.
            _ = upload.abort().await;
        }
        sent
    }

    async fn protect_staged(&self) -> Option<File> {
        let root = self.root.clone()?;
        blocking(move || staged::protect(&root)).await
    }

    /// Removes what killed writers have left half written in a directory, and gives its sizes.
    pub(crate) async fn sweep(&self, timeline: Timeline) -> Result<Vec<u64>, Error> {
        let Some(root) = self.root.clone() else { return Ok(Vec::new()) };
        blocking(move || staged::sweep(&root, timeline)).await
    }

    /// Removes objects. One that is gone already is no error.
    pub(crate) async fn remove(&self, keys: Vec<String>) -> Result<(), Error> {
        let paths = stream::iter(keys).map(|key| Ok(Path::from(key)));
        let mut results = self.store.delete_stream(paths.boxed());
        while let Some(result) = results.next().await {
            match result {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(self.failed("remove objects from", "", error)),
            }
        }
        Ok(())
    }
}

/// Aborts an upload that is dropped, since S3 would keep its parts unseen.
struct Unfinished(Option<Box<dyn MultipartUpload>>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some(mut upload), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}
