//! `insitu import`, which copies a collection from a Qdrant server through its REST API.
//!
//! Points are read and stored in order of id, so the highest id in the index says where an interrupted import stopped.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value as Json, json};

use super::common::{GlobalArgs, count};
use super::target::{Location, Target};
use super::terminal::{self, with_commas};
use crate::engine::Caller;
use crate::error::{Code, Error, Result, abbreviated, fail, printable, refuse};
use crate::record::{Alteration, Id};
use crate::request::{MAX_PAGE_RECORDS, Operation, Scan, Write};
use crate::rpc::{Address, Key};
use crate::runtime::{block_on, runtime};
use crate::server::qdrant::{Collection, Point, PointId};
use crate::store::is_index;
use crate::{BuildOptions, Client, ConnectOptions, Index};

/// The keys in the index's metadata that name the source of an import, and say that all of it was copied.
const SOURCE_KEY: &str = "import.source";
const FINISHED_KEY: &str = "import.finished";
const MAX_ANSWER_BYTES: usize = 1 << 30;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);

/// Copy a collection from a Qdrant server
#[derive(Args)]
#[command(
    after_help = "If it is interrupted, run it again and it continues. Do not write to the index until it has finished.

Example:
  insitu import --from-qdrant http://localhost:6333/collections/docs indexes/docs"
)]
pub(super) struct Import {
    /// The collection at Qdrant's REST port: http://HOST:PORT/collections/NAME
    #[arg(long, value_name = "URL")]
    from_qdrant: String,
    /// The collection, if the URL names only the server [default: the index's name]
    #[arg(long, value_name = "NAME")]
    collection: Option<String>,
    /// Qdrant's API key. Prefer the environment variable, since other users can see a command line
    #[arg(long, env = "QDRANT_API_KEY", hide_env_values = true, value_name = "KEY")]
    qdrant_key: Option<Key>,
    /// Points in each request
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = count(MAX_PAGE_RECORDS))]
    batch: usize,
    #[command(flatten)]
    location: Location,
}

#[derive(Deserialize)]
struct Description {
    points_count: Option<u64>,
    config: Map<String, Json>,
    #[serde(default)]
    payload_schema: Map<String, Json>,
}

#[derive(Deserialize)]
struct Page {
    points: Vec<Point>,
    next_page_offset: Option<PointId>,
}

impl Import {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let source = Arc::new(self.source()?);
        let described: Description = source.start(None)?()?;
        let declared = Collection::copy_of(&self.location.to_string(), described.config, &described.payload_schema)?;
        let target = self.open_or_create(&declared, global)?;
        let (stored, schema) = (target.count(None)?, target.schema()?);
        match schema.metadata.get(SOURCE_KEY) {
            Some(url) if *url == source.url && schema.metadata.contains_key(FINISHED_KEY) => {
                terminal::note(format_args!("{} was imported already; drop it to import it again", self.location));
                return Ok(());
            }
            Some(url) if *url == source.url => {}
            _ if stored == 0 => {}
            _ => refuse!("{} holds records that are not from {}; import into a new index", self.location, source.url),
        }
        let has_field = |(name, spec)| schema.fields.get(name) == Some(spec);
        if (target.engine.space(), schema.id_type) != (declared.space, declared.schema.id_type)
            || !declared.schema.fields.iter().all(has_field)
        {
            refuse!("{} has other vectors or ids than the collection; import into a new index", self.location);
        }
        let metadata = declared.schema.metadata.iter().map(|(key, value)| (key.as_str(), value));
        for (key, value) in metadata.chain([(SOURCE_KEY, &source.url)]) {
            if schema.metadata.get(key) != Some(value) {
                set_metadata(&target, key, value)?;
            }
        }
        if stored > 0 {
            terminal::note(format_args!("continuing after {} points", with_commas(stored)));
        }
        self.copy_points(&source, &target, declared, (stored, described.points_count))?;
        set_metadata(&target, FINISHED_KEY, "true")?;
        target.settle();
        terminal::note(format_args!("imported {} points into {}", with_commas(target.count(None)?), self.location));
        Ok(())
    }

    fn source(&self) -> Result<Source> {
        let Address { server, name } = Address::parse(&self.from_qdrant.replacen("/collections/", "/", 1))?;
        let own_name = match self.location.url() {
            Some(url) => Address::parse(url)?.name,
            None => self.location.index.file_name().map(|name| name.to_string_lossy().into_owned()),
        };
        let Some(name) = self.collection.clone().or(name).or(own_name) else {
            refuse!("name the collection, as in --from-qdrant {server}/collections/NAME")
        };
        let _ = crate::rpc::provider().install_default();
        // A redirect would carry the key to another server.
        let builder = reqwest::Client::builder().timeout(REQUEST_TIMEOUT).redirect(reqwest::redirect::Policy::none());
        // Plain HTTP must not need the system's certificate authorities.
        let builder = if server.starts_with("https") { builder } else { builder.tls_certs_only([]) };
        const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let url = format!("{server}/collections/{}", utf8_percent_encode(&name, ESCAPED));
        let client = builder.build().map_err(|error| unreachable_source(&url, &error))?;
        Ok(Source { client, url, key: self.qdrant_key.clone() })
    }

    fn open_or_create(&self, declared: &Collection, global: &GlobalArgs) -> Result<Target> {
        let (space, records) = (declared.space, (*declared.schema).clone());
        match self.location.url() {
            Some(url) => {
                let options = ConnectOptions { schema: records, ..self.location.connect_args.options() };
                drop(Client::create(url, space.dim, space.dtype, space.metric, &options)?);
            }
            None if is_index(&self.location.index) => {}
            None => {
                let options = BuildOptions { overwrite: None, records, ..BuildOptions::default().metric(space.metric) };
                drop(Index::create(&self.location.index, space.dim, space.dtype, &options)?);
            }
        }
        self.location.open_to_write(global)
    }

    /// Copies the points from the highest stored id on. Each page is fetched while the one before it is stored.
    fn copy_points(
        &self,
        source: &Arc<Source>,
        target: &Target,
        mut collection: Collection,
        (mut done, total): (u64, Option<u64>),
    ) -> Result<()> {
        let fetch = |offset: Option<PointId>| {
            let scroll = json!({"offset": offset, "limit": self.batch, "with_payload": true, "with_vector": true});
            source.start::<Page>(Some(scroll))
        };
        let mut last = highest_id(target)?.map(|id| collection.point_id(&id)).transpose()?;
        let (mut pending, progress) = (Some(fetch(last)?), terminal::progress());
        collection.schema = target.schema()?;
        while let Some(wait) = pending {
            progress("importing", done, total);
            let Page { mut points, next_page_offset } = wait()?;
            points.retain(|point| Some(point.id) != last);
            let ids = last.into_iter().chain(points.iter().map(|point| point.id)).chain(next_page_offset);
            if !ids.is_sorted_by(|a, b| a < b) {
                refuse!("{} did not return its points in order of id", source.url);
            }
            pending = next_page_offset.map(|offset| fetch(Some(offset))).transpose()?;
            let Some(id) = points.last().map(|point| point.id) else { continue };
            (last, done) = (Some(id), done + points.len() as u64);
            for operation in collection.writes(points)? {
                let changes_schema = matches!(operation, Operation::Alter(_));
                write(target, operation)?;
                if changes_schema {
                    collection.schema = target.schema()?;
                }
            }
            if target.interrupt.as_ref().is_some_and(|interrupt| interrupt()) {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }
}

fn write(target: &Target, operation: Operation) -> Result<()> {
    block_on(target.engine.clone().write(Write { operation, id: None }, Caller::Thread), target.interrupt.as_ref())
        .map(drop)
}

fn set_metadata(target: &Target, key: &str, value: &str) -> Result<()> {
    write(target, Operation::Alter(Alteration::SetMetadata { key: key.to_owned(), value: Some(value.to_owned()) }))
}

fn highest_id(target: &Target) -> Result<Option<Id>> {
    let (mut scan, mut highest) = (Scan { limit: MAX_PAGE_RECORDS, with_attributes: false, ..Scan::default() }, None);
    loop {
        let mut page = target.scan(scan.clone())?;
        highest = page.records.pop().map(|record| record.id).or(highest);
        let Some(next) = page.next else { return Ok(highest) };
        scan = scan.after(next);
    }
}

/// The collection to copy.
struct Source {
    client: reqwest::Client,
    url: String,
    key: Option<Key>,
}

fn unreachable_source(url: &str, error: &dyn std::error::Error) -> Error {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    Error::Service { code: Code::Unavailable, message: format!("{url}: {cause}") }
}

impl Source {
    /// Starts a `scroll`, or without one asks for the collection's description. The returned function waits for the result.
    fn start<T: DeserializeOwned + Send + 'static>(
        self: &Arc<Self>,
        scroll: Option<Json>,
    ) -> Result<impl FnOnce() -> Result<T> + use<T>> {
        let source = self.clone();
        let task = runtime()?.spawn(async move { source.request(scroll).await });
        Ok(|| block_on(async { task.await.unwrap_or(Err(Error::Interrupted)) }, None))
    }

    async fn request<T: DeserializeOwned>(&self, scroll: Option<Json>) -> Result<T> {
        #[derive(Deserialize)]
        struct Envelope<T> {
            result: T,
        }
        let url = &self.url;
        let mut request = match scroll {
            Some(body) => self.client.post(format!("{url}/points/scroll")).body(body.to_string()),
            None => self.client.get(url),
        };
        if let Some(key) = &self.key {
            request = request.header("api-key", key.reveal()?);
        }
        let failed = |error: reqwest::Error| unreachable_source(url, &error);
        let mut response = request.header("content-type", "application/json").send().await.map_err(failed)?;
        let (status, mut body) = (response.status(), Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_ANSWER_BYTES {
                fail!(Code::TooLarge, "{url}: an answer is past the limit of 1 GiB; lower --batch");
            }
            body.extend_from_slice(&chunk);
        }
        let shown = |text: &str| printable(abbreviated(text, 300).as_ref());
        if !status.is_success() {
            let envelope: Json = serde_json::from_slice(&body).unwrap_or_default();
            let reason =
                envelope["status"]["error"].as_str().map_or_else(|| String::from_utf8_lossy(&body), Into::into);
            refuse!("{url} answered {status}: {}", shown(&reason));
        }
        let envelope: Envelope<T> = serde_json::from_slice(&body).map_err(|error| {
            Error::Invalid(format!("{url}: the answer cannot be imported: {}", shown(&error.to_string())))
        })?;
        Ok(envelope.result)
    }
}
