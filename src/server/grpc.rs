//! The gRPC services: `insitu.v1.Indexes`, health and reflection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tonic::codegen::Service;
use tonic::server::NamedService;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::ServingStatus;

use super::api::Api;
use super::gate::Call;
use crate::error::{Error, Result};
use crate::index::Parts;
use crate::quantize::Space;
use crate::rpc::v1::indexes_server::{Indexes, IndexesServer, SERVICE_NAME};
use crate::rpc::{Boxed, Charge, STORED, search_options, v1};
use crate::{Attributes, Dtype, Metric, Vectors};

type Route =
    Box<dyn Fn(http::Request<Boxed>) -> BoxFuture<'static, Result<http::Response<Boxed>, Infallible>> + Send + Sync>;

pub(super) struct Services(Vec<(&'static str, Route)>);

fn route<S>(service: S) -> (&'static str, Route)
where
    S: NamedService
        + Service<http::Request<Boxed>, Response = http::Response<Boxed>, Error = Infallible>
        + Clone
        + Send
        + Sync
        + 'static,
    S::Future: Send + 'static,
{
    (S::NAME, Box::new(move |request| Box::pin(service.clone().call(request))))
}

impl Services {
    pub(super) fn new(api: &Arc<Api>) -> Self {
        let ((reporter, health), watched) = (tonic_health::server::health_reporter(), api.clone());
        tokio::spawn(async move {
            let mut reported = None;
            loop {
                let status = if watched.is_ready() { ServingStatus::Serving } else { ServingStatus::NotServing };
                if reported.replace(status) != Some(status) {
                    reporter.set_service_status("", status).await;
                    reporter.set_service_status(SERVICE_NAME, status).await;
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
        let reflection = || {
            let builder =
                tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(v1::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        Self(vec![
            route(IndexesServer::new(Grpc(api.clone())).max_decoding_message_size(api.max_body)),
            route(health),
            route(reflection().build_v1().expect("the descriptors were made by the build")),
            route(reflection().build_v1alpha().expect("the descriptors were made by the build")),
        ])
    }

    pub(super) async fn call(&self, request: http::Request<Boxed>) -> http::Response<Boxed> {
        match self.0.iter().find(|(name, _)| request.uri().path().split('/').nth(1) == Some(name)) {
            Some((_, route)) => route(request).await.unwrap_or_else(|never| match never {}),
            None => Status::unimplemented("there is no such service").into_http(),
        }
    }
}

pub(super) fn call_of(path: &str) -> Call {
    Call::named(match path.trim_start_matches('/').split_once('/') {
        Some((SERVICE_NAME, "Create")) => "create",
        Some((SERVICE_NAME, "List")) => "list",
        Some((SERVICE_NAME, "Describe")) => "describe",
        Some((SERVICE_NAME, "Drop")) => "drop",
        Some((SERVICE_NAME, "Search")) => "search",
        Some((SERVICE_NAME, "Upsert")) => "upsert",
        Some((SERVICE_NAME, "BulkUpsert")) => "bulk_upsert",
        Some((SERVICE_NAME, "SetAttributes")) => "set_attributes",
        Some((SERVICE_NAME, "Count")) => "count",
        Some((SERVICE_NAME, "Delete")) => "delete",
        Some((SERVICE_NAME, "Get")) => "get",
        Some((SERVICE_NAME, "Compact")) => "compact",
        // Should a call be missing above, it is not thereby open to all.
        Some((SERVICE_NAME, _)) => return Call { name: "unknown", access: crate::rpc::Access::Write },
        Some(("grpc.health.v1.Health", _)) => "health",
        Some((service, _)) if service.starts_with("grpc.reflection.") => "reflection",
        _ => "unknown",
    })
}

/// The error of a gRPC response, which is in its headers if it has no message.
pub(super) fn outcome(response: &http::Response<Boxed>) -> Result<()> {
    let status = Status::from_header_map(response.headers()).filter(|status| status.code() != tonic::Code::Ok);
    status.map_or(Ok(()), |status| Err(Error::from_status(&status, "gRPC")))
}

struct Grpc(Arc<Api>);

type Reply<T> = Result<Response<T>, Status>;

/// Runs `call` on a request's message and its share of the budget.
async fn reply<M, A, F: Future<Output = Result<A>>>(
    request: Request<M>,
    call: impl FnOnce(M, Arc<Charge>) -> F,
) -> Reply<A> {
    let charge = charge_of(&request);
    call(request.into_inner(), charge).await.map(Response::new).map_err(Error::into_status)
}

fn charge_of<M>(request: &Request<M>) -> Arc<Charge> {
    request.extensions().get::<Arc<Charge>>().expect("the gate charges every request").clone()
}

impl Grpc {
    async fn store(&self, request: v1::UpsertRequest, charge: &Charge) -> Result<u64> {
        self.0
            .upsert(
                &request.index,
                request.ids,
                (Vectors::from_wire(request.vectors)?, request.attributes),
                request.write_id,
                charge,
            )
            .await
    }
}

#[tonic::async_trait]
impl Indexes for Grpc {
    async fn create(&self, request: Request<v1::CreateRequest>) -> Reply<v1::CreateResponse> {
        reply(request, |request, _| async move {
            let space = Space {
                dim: request.dim as usize,
                dtype: Dtype::from_wire(request.dtype)?,
                metric: Metric::from_wire(request.metric)?,
            };
            Ok(v1::CreateResponse { created: self.0.create(&request.index, space).await? })
        })
        .await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        reply(request, |_, _| async { Ok(v1::ListResponse { indexes: self.0.catalog.names().await? }) }).await
    }

    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Reply<v1::DescribeResponse> {
        reply(request, |request, _| async move {
            let info = self.0.info(&request.index).await?;
            Ok(v1::DescribeResponse {
                count: info.count,
                dim: info.dim as u32,
                dtype: info.dtype.to_wire(),
                metric: info.metric.to_wire(),
                observed_recall: info.observed_recall,
                json: serde_json::to_string(&info).expect("plain data always encodes"),
            })
        })
        .await
    }

    async fn drop(&self, request: Request<v1::DropRequest>) -> Reply<v1::DropResponse> {
        reply(request, |request, _| async move { self.0.remove(&request.index).await.map(|()| v1::DropResponse {}) })
            .await
    }

    async fn search(&self, request: Request<v1::SearchRequest>) -> Reply<v1::SearchResponse> {
        reply(request, |request, charge| async move {
            let ((k, options), queries) = (search_options(&request)?, Vectors::from_wire(request.queries)?);
            Ok(self.0.search(&request.index, queries, k, options, &charge).await?.into_wire())
        })
        .await
    }

    async fn upsert(&self, request: Request<v1::UpsertRequest>) -> Reply<v1::UpsertResponse> {
        reply(request, |request, charge| async move {
            Ok(v1::UpsertResponse { upserted: self.store(request, &charge).await? })
        })
        .await
    }

    async fn bulk_upsert(&self, request: Request<Streaming<v1::UpsertRequest>>) -> Reply<v1::UpsertResponse> {
        let (charge, mut stream, mut upserted) = (charge_of(&request), request.into_inner(), 0);
        let mut status = loop {
            match stream.message().await {
                Ok(None) => return Ok(Response::new(v1::UpsertResponse { upserted })),
                Ok(Some(batch)) => match self.store(batch, &charge).await {
                    Ok(rows) => upserted += rows,
                    Err(error) => break error.into_status(),
                },
                Err(status) => break status,
            }
            charge.relax();
        };
        status.metadata_mut().insert(STORED, upserted.into());
        Err(status)
    }

    async fn set_attributes(&self, request: Request<v1::SetAttributesRequest>) -> Reply<v1::SetAttributesResponse> {
        reply(request, |request, charge| async move {
            self.0.set_attributes(&request.index, request.ids, request.attributes, request.write_id, &charge).await?;
            Ok(v1::SetAttributesResponse {})
        })
        .await
    }

    async fn count(&self, request: Request<v1::CountRequest>) -> Reply<v1::CountResponse> {
        reply(request, |request, _| async move {
            let filter = request.filter.as_deref().map(str::parse).transpose()?;
            Ok(v1::CountResponse { count: self.0.count(&request.index, filter).await? })
        })
        .await
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<v1::DeleteResponse> {
        reply(request, |request, _| async move {
            let filter = request.filter.as_deref().map(str::parse).transpose()?;
            Ok(v1::DeleteResponse {
                deleted: self.0.delete(&request.index, request.ids, filter, request.write_id).await?,
            })
        })
        .await
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<v1::GetResponse> {
        reply(request, |request, charge| async move {
            let parts = Parts { vectors: !request.without_vectors, attributes: request.with_attributes };
            let (vectors, attributes) = self.0.get(&request.index, request.ids, parts, &charge).await?;
            Ok(v1::GetResponse { vectors: Some(vectors.into_wire()), attributes: Attributes::to_wire(&attributes) })
        })
        .await
    }

    async fn compact(&self, request: Request<v1::CompactRequest>) -> Reply<v1::CompactResponse> {
        reply(
            request,
            |request, _| async move { self.0.compact(&request.index).await.map(|()| v1::CompactResponse {}) },
        )
        .await
    }
}
