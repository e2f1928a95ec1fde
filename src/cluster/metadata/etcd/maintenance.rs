//! Lists etcd's alarms. The client library lacks the `Maintenance` service, so this declares the messages of its
//! `Alarm` call, with only the fields that are read.

use tonic::codegen::http::uri::PathAndQuery;

use super::alarms::Alarm;
use super::members::{Failure, Member};

/// With every field at its default, the request lists the alarms of all members.
#[derive(prost::Message)]
struct AlarmRequest {}

#[derive(prost::Message)]
struct AlarmResponse {
    #[prost(message, repeated, tag = "2")]
    alarms: Vec<AlarmMember>,
}

#[derive(prost::Message)]
struct AlarmMember {
    #[prost(int32, tag = "2")]
    alarm: i32,
}

/// The alarms that are raised in the cluster of `member`, each kind once.
pub(super) async fn list_alarms(member: &Member) -> Result<Vec<Alarm>, Failure> {
    let mut request = tonic::Request::new(AlarmRequest {});
    if member.signed_in.is_some() {
        request.metadata_mut().insert("token", member.client.authenticate().await?.token().parse()?);
    }
    let mut grpc = tonic::client::Grpc::new(member.endpoint.connect().await?);
    grpc.ready().await?;
    let path = PathAndQuery::from_static("/etcdserverpb.Maintenance/Alarm");
    let answer: AlarmResponse = grpc.unary(request, path, tonic_prost::ProstCodec::default()).await?.into_inner();
    let is_raised = |number| answer.alarms.iter().any(|raised| raised.alarm == number);
    Ok([(1, Alarm::NoSpace), (2, Alarm::Corrupt)]
        .into_iter()
        .filter(|kind| is_raised(kind.0))
        .map(|kind| kind.1)
        .collect())
}
