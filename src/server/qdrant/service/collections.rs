//! The requests for whole collections, their payload indexes and their vectors' names.

use serde_json::{Map, Value as Json, json};

use super::aliases::NAMES_LOCK;
use super::context::Context;
use crate::error::{Code, Result};
use crate::record::{Alteration, FieldSpec};
use crate::request::Operation;
use crate::server::qdrant::errors::{already_exists, wrong_input};
use crate::server::qdrant::mapping::{Collection, payload_index, payload_index_key};
use crate::server::qdrant::model::{Condition, Filter, Key, Test, UNNAMED};

impl Context {
    pub(crate) async fn collection_names(&self) -> Result<Vec<String>> {
        self.api().catalog.names().await
    }

    pub(crate) async fn collection_exists(&self, name: &str) -> Result<bool> {
        self.find_collection(name).await.map(|found| found.is_some())
    }

    pub(crate) async fn create_collection(&self, name: &str, request: Map<String, Json>) -> Result<()> {
        let Collection { space, schema, .. } = Collection::declare(name, request)?;
        let _guard = self.service.lock(NAMES_LOCK).read_owned().await;
        match self.find_collection(name).await? {
            Some(found) => Err(already_exists(if found.name == name { "Collection" } else { "Alias" }, name)),
            None => match self.api().create(name, space, (*schema).clone()).await {
                Ok(true) => Ok(()),
                Err(error) if error.code() != Code::AlreadyExists => Err(error),
                _ => Err(already_exists("Collection", name)),
            },
        }
    }

    pub(crate) async fn update_collection(&self, name: &str, request: Map<String, Json>) -> Result<()> {
        let name = self.collection(name).await?.name;
        let _guard = self.service.lock(&format!("{name}/config")).write_owned().await;
        for alteration in self.open(&name).await?.alterations(request)? {
            self.write(&name, Operation::Alter(alteration)).await?;
        }
        Ok(())
    }

    /// Returns false if there was no such collection.
    pub(crate) async fn delete_collection(&self, name: &str) -> Result<bool> {
        let removed = self.api().remove(name).await;
        self.note_aliases(name, None);
        match removed {
            Err(error) if error.code() == Code::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }

    /// The collection's description, in the JSON of the REST route.
    pub(crate) async fn describe(&self, name: &str) -> Result<Json> {
        let collection = self.collection(name).await?;
        let (info, mut payload_schema) = (self.api().info(&collection.name).await?, Map::new());
        let indexes: Vec<_> = collection.payload_indexes().collect();
        for (key, mut index) in indexes {
            // Metadata can also be set through insitu's own API, to names that are no payload keys.
            let Ok(parsed) = key.parse() else { continue };
            let has_value = Condition::Field(parsed, vec![Test::IsEmpty(false)]);
            let filter = Filter { must: vec![has_value], ..Filter::default() };
            index["points"] =
                self.api().count(&collection.name, collection.clauses(Some(&filter))?.parse()?).await?.into();
            payload_schema.insert(key.to_owned(), index);
        }
        Ok(json!({
            "status": "green",
            "optimizer_status": "ok",
            "points_count": info.count,
            "indexed_vectors_count": info.count,
            "segments_count": info.segments.max(1),
            "config": collection.config(),
            "payload_schema": payload_schema,
            "update_queue": {"length": 0},
        }))
    }

    /// Records a payload index, or without a `schema` forgets it. The engine indexes every attribute in any case.
    pub(crate) async fn set_payload_index(&self, name: &str, key: &Key, schema: Option<&Json>) -> Result<u64> {
        let (index, key) = (schema.map(payload_index).transpose()?, payload_index_key(key));
        let collection = self.collection(name).await?;
        if collection.schema.metadata.get(&key) != index.as_ref() {
            self.set_metadata(&collection.name, key, index).await?;
        }
        Ok(self.next_operation())
    }

    pub(crate) async fn add_vector(&self, name: &str, vector: String, spec: FieldSpec) -> Result<u64> {
        let collection = self.collection(name).await?;
        if vector == UNNAMED {
            return Err(wrong_input("a vector that is added to a collection needs a name"));
        }
        self.write(&collection.name, Operation::Alter(Alteration::AddField { name: vector, spec })).await?;
        Ok(self.next_operation())
    }
}
