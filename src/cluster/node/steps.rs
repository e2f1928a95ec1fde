//! Runs the steps of compactions, normally on a shard node: loads a step's input, runs it in a scratch folder, and
//! uploads the files that it wrote. The slices that the node serves do not change until the compactor publishes a new
//! layout.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::Cluster;
use super::batch::decode;
use super::cache::{Cache, FileGuard};
use super::replica::Replica;
use super::step_request::{StepInput, StepRequest};
use crate::build::sharded;
use crate::cluster::metadata::view::View;
use crate::error::{Result, refuse};
use crate::monitor::{StopOnDrop, locked};
use crate::runtime::blocking;
use crate::store::{Snapshot, Version, check_file};

/// The rows that a step works on.
#[derive(Clone)]
struct Loaded {
    version: Arc<Version>,
    _files: FileGuard,
}

/// The inputs that this node has loaded for one attempt at a compaction.
struct Attempt {
    id: String,
    uid: String,
    /// The number of the generation that is being compacted.
    generation: u64,
    inputs: HashMap<String, Loaded>,
}

/// By index name, the inputs that are kept for later steps. This only saves loading them again.
#[derive(Default)]
pub(crate) struct StepInputs(Mutex<HashMap<String, Attempt>>);

impl StepInputs {
    fn find(&self, request: &StepRequest) -> Option<Loaded> {
        let mut attempts = locked(&self.0);
        if attempts.get(&request.index)?.id != request.attempt {
            release(attempts.remove(&request.index));
        }
        attempts.get(&request.index)?.inputs.get(&input_key(&request.input)).cloned()
    }

    fn keep(&self, request: &StepRequest, loaded: Loaded) {
        let (id, uid, generation) = (request.attempt.clone(), request.uid.clone(), request.generation.number);
        let (mut attempts, new) = (locked(&self.0), Attempt { id, uid, generation, inputs: HashMap::new() });
        let attempt = attempts.entry(request.index.clone()).or_insert(new);
        if attempt.id == request.attempt {
            attempt.inputs.insert(input_key(&request.input), loaded);
        }
    }

    /// Drops the inputs for each index that is gone, or is served from a later generation by now.
    pub(crate) fn release_unused(&self, view: &View) {
        let is_over = |index: &String, attempt: &mut Attempt| {
            !view.index(index).is_ok_and(|(state, _)| {
                state.uid == attempt.uid && state.current.generation.number <= attempt.generation
            })
        };
        locked(&self.0).extract_if(is_over).for_each(|(_, attempt)| release(attempt));
    }
}

/// Drops `value` on a blocking thread, since unmapping files can take a while.
fn release(value: impl Send + 'static) {
    tokio::task::spawn_blocking(|| drop(value));
}

/// Tells an input from the others of the same attempt.
fn input_key(input: &StepInput) -> String {
    match input {
        StepInput::Slice { name, .. } => name.clone(),
        StepInput::Files(manifest) => manifest.files().map(|file| &*file.name).collect::<Vec<_>>().join(" "),
    }
}

/// What a node runs steps with.
pub(crate) struct StepRunner<'a> {
    pub(crate) cluster: &'a Cluster,
    pub(crate) cache: &'a Cache,
    pub(crate) inputs: &'a StepInputs,
    /// The node's replica of the slice of this name, if it serves one.
    pub(crate) served: &'a (dyn Fn(&str) -> Option<Arc<Replica>> + Sync),
}

impl StepRunner<'_> {
    /// Runs an encoded [`StepRequest`], and returns its answer. Dropping the future stops the step.
    pub(crate) async fn run(&self, request: Vec<u8>) -> Result<Vec<u8>> {
        let request: StepRequest = decode(request.into(), "the compactor's request").await?;
        let (objects, scratch) = (&self.cluster.objects, Arc::new(self.cache.scratch(&request.uid)?));
        let input = match self.inputs.find(&request) {
            Some(input) => input,
            None => self.load_input(&request).await?,
        };
        if request.is_reused {
            self.inputs.keep(&request, input.clone());
        }
        let StepRequest { uid, models, is_quick, message, .. } = request;
        for model in &models {
            if !model.has_safe_name() {
                refuse!("the index names a file outside its folder");
            }
            objects.download(&uid, model, &scratch.path().join(&model.name)).await?;
        }

        let cancel = StopOnDrop::default();
        let (bytes, folder, monitor) = (input.version.stored_bytes(), scratch.clone(), cancel.0.clone());
        let job = move || {
            // This moves all of `input` into the closure, and so guards its files until the step ends.
            let input = input;
            monitor.check()?;
            models.iter().try_for_each(|model| check_file(folder.path(), model))?;
            sharded::run_step(&message, &input.version, (folder.path(), &models), &monitor)
        };
        let outcome =
            if is_quick { blocking(job).await } else { self.cluster.workers.pools.run_compaction(bytes, job).await }?;
        for (file, name) in &outcome.uploads {
            objects.upload_from(&uid, file, &scratch.path().join(name)).await?;
        }
        // The next step must not start while these files still take up the disk.
        let _ = tokio::task::spawn_blocking(|| drop(scratch)).await;
        Ok(outcome.answer)
    }

    async fn load_input(&self, request: &StepRequest) -> Result<Loaded> {
        let (cluster, uid) = (self.cluster, &request.uid);
        match &request.input {
            StepInput::Slice { name, segments, sequence, recent } => {
                let version_of = async |replica: Arc<Replica>| -> Result<Loaded> {
                    replica.catch_up(cluster, *sequence, recent).await?;
                    Ok(Loaded { version: replica.at(*sequence, false)?, _files: replica.files.clone() })
                };
                if let Some(replica) = (self.served)(name)
                    && let Ok(loaded) = version_of(replica).await
                {
                    return Ok(loaded);
                }
                // The slice is not served here, or no longer has that version. So the log is applied to a new replica.
                let replica =
                    Replica::load(cluster, self.cache, uid, &request.generation, segments.clone(), Version::from);
                version_of(Arc::new(replica.await?)).await
            }
            StepInput::Files(manifest) => {
                let _files = self.cache.fetch(cluster, uid, manifest.files().cloned().collect()).await?;
                let (folder, manifest) = (self.cache.folder(uid), (**manifest).clone());
                let open = move || Ok(Arc::new(Version::from(Snapshot::load(&folder, manifest, &[])?)));
                Ok(Loaded { version: cluster.compute(open).await?, _files })
            }
        }
    }
}
