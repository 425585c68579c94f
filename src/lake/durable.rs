//! A local object store whose writes are on the disk when they return. `object_store`'s own never
//! syncs, so a power cut could leave a commit that is empty, or that names lost data.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path as FilePath;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
    UploadPart,
};

#[derive(Debug, Default)]
pub struct DurableFolder(LocalFileSystem);

/// Puts a folder's list of names on the disk, which syncing a file in it does not.
pub fn sync_folder(folder: &FilePath) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Creates a folder and its parents so that they outlast a power cut.
pub fn create_folder(folder: &FilePath) -> io::Result<()> {
    let Some(parent) = folder.parent() else { return Ok(()) };
    if folder.is_dir() {
        return Ok(());
    }

    create_folder(parent)?;
    std::fs::create_dir_all(folder)?;
    sync_folder(parent)
}

/// The file appears whole or not at all.
fn write(path: &FilePath, payload: &PutPayload, replace: bool) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    create_folder(folder)?;

    let staged = folder.join(format!(".{}.tmp", uuid::Uuid::new_v4()));
    let stage_and_publish = || {
        let mut file = File::create(&staged)?;
        for bytes in payload {
            file.write_all(bytes)?;
        }
        file.sync_all()?;

        // Unlike a rename, a link fails if the name is taken: only one of two commits can win.
        if replace { std::fs::rename(&staged, path) } else { std::fs::hard_link(&staged, path) }
    };
    let outcome = stage_and_publish();
    let _ = std::fs::remove_file(&staged);
    outcome?;

    sync_folder(folder)
}

/// A file that comes in parts, as a large checkpoint of a Delta log does. It is written like any
/// other once they are all there.
#[derive(Debug)]
struct Upload {
    location: Path,
    parts: Vec<PutPayload>,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        self.parts.push(part);
        Box::pin(async { Ok(()) })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let content = self.parts.drain(..).flatten().collect();
        DurableFolder::default().put_opts(&self.location, content, PutOptions::default()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.clear();
        Ok(())
    }
}

impl std::fmt::Display for DurableFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for DurableFolder {
    async fn put_opts(
        &self,
        location: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let path = self.0.path_to_filesystem(location)?;
        let replace = options.mode == PutMode::Overwrite;

        match tokio::task::spawn_blocking(move || write(&path, &payload, replace)).await? {
            Ok(()) => Ok(PutResult { e_tag: None, version: None }),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(Error::AlreadyExists { path: location.to_string(), source: error.into() })
            }
            Err(error) => Err(Error::Generic {
                store: "folder",
                source: format!("writing /{location}: {error}").into(),
            }),
        }
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(Upload { location: location.clone(), parts: Vec::new() }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.0.get_ranges(location, ranges).await
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}
