//! Aliases, and finding a collection by its name or by one of them.
//!
//! An alias is kept in the metadata of its collection's index, so it is copied, recovered and dropped with that. Moving
//! one writes it to the new collection with a higher number, and then removes it from the old. The highest number
//! counts, so the alias names some collection at every moment.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use super::context::{AliasNumbers, Context};
use crate::error::{Code, Result};
use crate::monitor::locked;
use crate::record::RecordSchema;
use crate::rpc::check_name;
use crate::server::qdrant::errors::{already_exists, no_such_collection, not_found};
use crate::server::qdrant::mapping::Collection;
use crate::server::qdrant::model::AliasAction;

const ALIASES_KEY: &str = "qdrant.aliases";
/// The lock that is held to give a name to a collection or an alias.
pub(super) const NAMES_LOCK: &str = "/names";

fn aliases_in(schema: &RecordSchema) -> AliasNumbers {
    schema.metadata.get(ALIASES_KEY).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

/// The number of `alias`, and the collection that it names.
fn target<'a>(all: &'a HashMap<String, AliasNumbers>, alias: &str) -> Option<(u64, &'a String)> {
    all.iter().filter_map(|(collection, aliases)| Some((*aliases.get(alias)?, collection))).max()
}

impl Context {
    /// The collection that has this name or alias.
    pub(super) async fn collection(&self, name: &str) -> Result<Collection> {
        self.find_collection(name).await?.ok_or_else(|| no_such_collection(name))
    }

    pub(super) async fn find_collection(&self, name: &str) -> Result<Option<Collection>> {
        if let Some(collection) = self.open_if_there(name).await? {
            return Ok(Some(collection));
        }
        let known = target(&locked(&self.service.known_aliases), name).map(|(_, collection)| collection.clone());
        if let Some(known) = known
            && let Some(collection) = self.open_if_there(&known).await?
            && aliases_in(&collection.schema).contains_key(name)
        {
            return Ok(Some(collection));
        }
        match target(&self.read_aliases().await?, name) {
            Some((_, collection)) => self.open_if_there(collection).await,
            None => Ok(None),
        }
    }

    async fn open_if_there(&self, name: &str) -> Result<Option<Collection>> {
        match self.open(name).await {
            Err(error) if error.code() == Code::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// The aliases of every collection. If there are more indexes than can stay open, a closed one is opened only the
    /// first time. One that cannot be opened has none, so that it does not fail requests for the others.
    async fn read_aliases(&self) -> Result<HashMap<String, AliasNumbers>> {
        let (catalog, mut all) = (&self.api().catalog, HashMap::new());
        let (open, changes_before) = (catalog.open_if_full(), self.service.alias_changes.load(Relaxed));
        for name in catalog.names().await? {
            let is_closed = open.as_ref().is_some_and(|open| open.iter().all(|(open, _)| *open != name));
            let known = locked(&self.service.known_aliases).get(&name).filter(|_| is_closed).cloned();
            let aliases = match known {
                Some(known) => known,
                None => match self.api().schema(&name).await {
                    Ok(schema) => aliases_in(&schema),
                    Err(error) if matches!(error.code(), Code::Unavailable | Code::Overloaded) => return Err(error),
                    Err(_) => continue,
                },
            };
            all.insert(name, aliases);
        }
        let mut known = locked(&self.service.known_aliases);
        // What was read may be older than a change that was noted meanwhile.
        if self.service.alias_changes.load(Relaxed) == changes_before {
            known.clone_from(&all);
        }
        Ok(all)
    }

    /// Notes the new `aliases` of a collection, or with `None` that it was deleted.
    pub(super) fn note_aliases(&self, collection: &str, aliases: Option<&AliasNumbers>) {
        let mut known = locked(&self.service.known_aliases);
        self.service.alias_changes.fetch_add(1, Relaxed);
        match aliases {
            Some(aliases) => known.insert(collection.to_owned(), aliases.clone()),
            None => known.remove(collection),
        };
    }

    /// Each alias with its collection: all of them, or those of one `collection`.
    pub(crate) async fn aliases(&self, collection: Option<&str>) -> Result<BTreeMap<String, String>> {
        let wanted = match collection {
            Some(name) => Some(self.collection(name).await?.name),
            None => None,
        };
        let all = self.read_aliases().await?;
        let pairs = all.values().flat_map(AliasNumbers::keys).filter_map(|alias| {
            let (_, collection) = target(&all, alias)?;
            wanted.as_ref().is_none_or(|wanted| wanted == collection).then(|| (alias.clone(), collection.clone()))
        });
        Ok(pairs.collect())
    }

    /// Applies `actions` in order. If one is refused, none is applied.
    pub(crate) async fn change_aliases(&self, actions: Vec<AliasAction>) -> Result<()> {
        let _guard = self.service.lock(NAMES_LOCK).write_owned().await;
        let old = self.read_aliases().await?;
        let mut new = old.clone();
        let number = old.values().flat_map(AliasNumbers::values).max().map_or(0, |highest| highest.saturating_add(1));
        for action in actions {
            let mut remove = |alias: &str| {
                let collection = target(&new, alias).map(|(_, collection)| collection.clone());
                new.values_mut().for_each(|aliases| aliases.retain(|own, _| own != alias));
                collection.ok_or_else(|| not_found(format_args!("Alias `{}` doesn't exist", alias.escape_debug())))
            };
            let (alias, collection) = match action {
                AliasAction::Create { collection_name, alias_name } => (alias_name, collection_name),
                AliasAction::Rename { old_alias_name, new_alias_name } => (new_alias_name, remove(&old_alias_name)?),
                AliasAction::Delete { alias_name } => {
                    // Deleting an alias that is not there is no error.
                    let _ = remove(&alias_name);
                    continue;
                }
            };
            check_name(&alias)?;
            let _ = remove(&alias);
            if old.contains_key(&alias) {
                return Err(already_exists("Collection", &alias));
            }
            new.get_mut(&collection).ok_or_else(|| no_such_collection(&collection))?.insert(alias, number);
        }
        // Every collection first gains its new aliases, and only then does any lose its old ones.
        let mut both = old.clone();
        both.iter_mut().for_each(|(collection, aliases)| aliases.extend(new[collection].clone()));
        for (before, after) in [(&old, &both), (&both, &new)] {
            for (collection, aliases) in after.iter().filter(|(collection, aliases)| before[*collection] != **aliases) {
                let text = serde_json::to_string(aliases).expect("plain data always encodes");
                self.set_metadata(collection, ALIASES_KEY.to_owned(), Some(text)).await?;
                self.note_aliases(collection, Some(aliases));
            }
        }
        Ok(())
    }
}
