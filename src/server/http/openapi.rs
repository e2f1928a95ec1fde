//! The parts of the OpenAPI document that all routes share. The rest is generated from each route and its types.

use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn, PathItem, Paths};
use utoipa::openapi::schema::AdditionalProperties;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    ComponentsBuilder, Content, InfoBuilder, Object, OpenApi, OpenApiBuilder, Ref, RefOr, Required, ResponseBuilder,
    Schema,
};
use utoipa::{PartialSchema, ToSchema};

use super::responses::ErrorBody;
use crate::rpc::Access;
use crate::server::call::Call;

/// The document without any route.
pub(super) fn base() -> OpenApi {
    let mut schemas = vec![(ErrorBody::name().into_owned(), ErrorBody::schema())];
    ErrorBody::schemas(&mut schemas);
    let key = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    OpenApiBuilder::new()
        .info(
            InfoBuilder::new()
                .title("insitu")
                .version("1")
                .description(Some("Vector search. The same port serves gRPC.")),
        )
        .security(Some([SecurityRequirement::default(), SecurityRequirement::new("key", [""; 0])]))
        .components(Some(ComponentsBuilder::new().schemas_from_iter(schemas).security_scheme("key", key).build()))
        .build()
}

/// Adds to the operations of one route what follows from its path and its `call`: the index's name as a parameter, the
/// error response, and whether a key is needed.
pub(super) fn complete_operations(paths: &mut Paths, call: Call) {
    let name = ParameterBuilder::new().name("name").parameter_in(ParameterIn::Path).required(Required::True);
    let rule = "The index's name: at most 200 bytes, with no leading dot, slashes or control characters.";
    let name = name.description(Some(rule)).schema(Some(String::schema())).build();
    let body = Content::new(Some(Ref::from_schema_name(ErrorBody::name())));
    let error = ResponseBuilder::new().description("Refused or failed").content("application/json", body).build();
    for (path, PathItem { get, put, post, delete, .. }) in &mut paths.paths {
        for operation in [get, put, post, delete].into_iter().flatten() {
            operation.parameters = path.contains("{name}").then(|| vec![name.clone().into()]);
            if let Some(RefOr::T(success)) = operation.responses.responses.get_mut("200") {
                success.description = "Done".into();
            }
            operation.responses.responses.insert("default".into(), error.clone().into());
            operation.security = (call.access() == Access::Public).then(Vec::new);
            operation.tags = None;
        }
    }
}

/// The methods that a route takes, as the `Allow` header lists them.
pub(super) fn allowed_methods(document: &OpenApi, path: &str) -> String {
    let methods = |item: &PathItem| {
        [("GET, HEAD", &item.get), ("PUT", &item.put), ("POST", &item.post), ("DELETE", &item.delete)]
            .map(|(method, operation): (_, &Option<Operation>)| operation.as_ref().map(|_| method))
    };
    document.paths.paths.get(path).into_iter().flat_map(methods).flatten().collect::<Vec<_>>().join(", ")
}

/// Merges object schemas, and the parts of any `allOf` (which is how flattened structs are described), into one object.
/// Only then can it forbid unknown keys and still be read by client generators.
pub(super) fn merged(parts: impl IntoIterator<Item = RefOr<Schema>>) -> Object {
    let mut whole = Object::new();
    whole.additional_properties = Some(Box::new(AdditionalProperties::FreeForm(false)));
    for part in parts {
        let part = match part {
            RefOr::T(Schema::Object(part)) => part,
            RefOr::T(Schema::AllOf(all)) => merged(all.items),
            _ => unreachable!("flattened structs are inlined"),
        };
        whole.properties.extend(part.properties);
        whole.required.extend(part.required);
    }
    whole
}
