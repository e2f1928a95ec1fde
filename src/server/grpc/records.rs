//! The methods of the gRPC service `insitu.v1.Records`. Each converts its message, calls the [`Api`], and converts the answer.

use std::sync::Arc;

use tonic::Request;

use super::reply::{Reply, deadline_of, reply};
use crate::error::{Result, refuse};
use crate::record::{Alteration, FieldSpec, Ids, Record};
use crate::request::{Facet, FacetRequest, Operation, QueryTree, Ranking, Scan};
use crate::rpc::v1::{self, records_server::Records};
use crate::runtime::offload;
use crate::server::api::{Api, parse_patches, parse_trees};
use crate::vectors::MAX_DIM;

pub(super) struct RecordsService(pub(super) Arc<Api>);

#[tonic::async_trait]
impl Records for RecordsService {
    async fn query(&self, request: Request<v1::QueryRequest>) -> Reply<v1::QueryResponse> {
        let deadline = deadline_of(&request);
        reply(request, |request, charge| async move {
            let vectors: Vec<_> = request.vectors.into_iter().map(|vector| vector.values).collect();
            check_vectors(&vectors)?;
            let parse = move |text: &str| QueryTree::parse_with(text, &vectors).map(|tree| (tree, ()));
            let (trees, _) = parse_trees(request.queries, parse, &charge).await?;
            let rankings = self.0.query(&request.index, trees, deadline, &charge).await?;
            let bytes = rankings.iter().flat_map(|ranking| &ranking.hits).map(|hit| hit.record.memory_bytes()).sum();
            let encode = || Ok(v1::QueryResponse { rankings: rankings.into_iter().map(Ranking::into_wire).collect() });
            offload(bytes, encode).await
        })
        .await
    }

    async fn scan(&self, request: Request<v1::ScanRequest>) -> Reply<v1::ScanResponse> {
        let deadline = deadline_of(&request);
        reply(request, |request, charge| async move {
            let (name, scan) = Scan::from_wire(request)?;
            let page = self.0.scan(&name, scan, deadline, &charge).await?;
            offload(page.records.iter().map(Record::memory_bytes).sum(), || Ok(page.into_wire())).await
        })
        .await
    }

    async fn facets(&self, request: Request<v1::FacetsRequest>) -> Reply<v1::FacetsResponse> {
        let deadline = deadline_of(&request);
        reply(request, |request, charge| async move {
            let (name, request) = FacetRequest::from_wire(request)?;
            let facets = self.0.facets(&name, request, deadline, &charge).await?;
            Ok(v1::FacetsResponse { facets: facets.iter().map(Facet::to_wire).collect() })
        })
        .await
    }

    async fn update_attributes(
        &self,
        request: Request<v1::UpdateAttributesRequest>,
    ) -> Reply<v1::UpdateAttributesResponse> {
        reply(request, |request, charge| async move {
            let ids = Ids::from_wire(request.ids, request.string_ids)?;
            let operation =
                Operation::UpdateAttributes { ids, patches: parse_patches(request.patches, &charge).await?.into() };
            self.0.write(&request.index, operation, request.write_id, &charge).await?;
            Ok(v1::UpdateAttributesResponse {})
        })
        .await
    }

    async fn get_schema(&self, request: Request<v1::GetSchemaRequest>) -> Reply<v1::GetSchemaResponse> {
        reply(request, |request, _| async move { Ok(self.0.schema(&request.index).await?.to_wire()) }).await
    }

    async fn add_field(&self, request: Request<v1::AddFieldRequest>) -> Reply<v1::AddFieldResponse> {
        reply(request, |v1::AddFieldRequest { index, name, spec }, charge| async move {
            let operation = Operation::Alter(Alteration::AddField { spec: FieldSpec::from_wire(&name, &spec)?, name });
            self.0.write(&index, operation, String::new(), &charge).await.map(|_| v1::AddFieldResponse {})
        })
        .await
    }

    async fn set_metadata(&self, request: Request<v1::SetMetadataRequest>) -> Reply<v1::SetMetadataResponse> {
        reply(request, |v1::SetMetadataRequest { index, key, value }, charge| async move {
            let operation = Operation::Alter(Alteration::SetMetadata { key, value });
            self.0.write(&index, operation, String::new(), &charge).await.map(|_| v1::SetMetadataResponse {})
        })
        .await
    }
}

/// Refuses a vector that no index could have, before the trees that refer to it make their copies.
fn check_vectors(vectors: &[Vec<f32>]) -> Result<()> {
    match vectors.iter().position(|vector| vector.len() > MAX_DIM) {
        Some(at) => refuse!("vector {at} is past the limit of {MAX_DIM} dimensions"),
        None => Ok(()),
    }
}
