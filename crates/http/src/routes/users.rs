//! Users and their grants.

use axum::http::StatusCode;
use axum::response::Response;
use lowwater_access::{Grant, Right};
use lowwater_api as api;
use lowwater_broker::User;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::problem::Result;
use crate::request::json::{self, Value};
use crate::request::{NoQuery, Payload, Segments};
use crate::{listing, reply};

fn describe_user(User { name, grants }: User) -> api::User {
    api::User { name: name.to_string(), grants: grants.into_iter().map(Into::into).collect() }
}

pub fn operations() -> Vec<Operation> {
    const USER: &str = "/v1/users/{name}";
    vec![
        Operation::get("/v1/users", Class::Read(Sees::Catalog), list, |spec| {
            spec.named("listUsers", "List the users")
                .json::<api::UserList>(200, "All but the admin.")
        }),
        Operation::post("/v1/users", Class::Change(Sees::Catalog), create, |spec| {
            spec.named("createUser", "Create a user, and get its token")
                .body::<api::User>()
                .json::<api::NewToken>(201, "The user exists.")
                .problems(&[409])
        }),
        Operation::get(USER, Class::Read(Sees::Catalog), describe, |spec| {
            spec.named("describeUser", "Show a user's grants").json::<api::User>(200, "The user.")
        }),
        Operation::delete(USER, Class::Change(Sees::Catalog), delete, |spec| {
            spec.named("deleteUser", "Delete a user, and end what it has under way")
                .reply(204, "Its token no longer works.")
        }),
        Operation::get("/v1/whoami", Class::Read(Sees::Catalog), whoami, |spec| {
            spec.named("whoami", "Show whose token this is")
                .json::<api::Identity>(200, "The caller.")
        }),
    ]
}

async fn list(app: State, _: NoQuery) -> Result<Response> {
    listing::broad(&app.broker, |broker| {
        Ok(reply::to_line(&api::UserList {
            users: broker.access().users()?.into_iter().map(describe_user).collect(),
        }))
    })
    .await
}

async fn create(app: State, _: NoQuery, payload: Payload) -> Result<Response> {
    app.broker.user().authorize_admin()?;
    let parsed = payload.parse(|body| {
        let [name, grants] = json::document(body)?.fields(["name", "grants"])?;
        let grants = grants.read(|grants| grants.each_element(read_grant))?;
        Ok((name.required()?.string()?.into_owned(), grants.unwrap_or_default()))
    });
    let ((name, grants), _charge) = parsed.await?;
    let token = app.broker.access().create_user(&name, grants).await?;
    let mut response = reply::json(&api::NewToken { name, token: token.reveal().into() });
    *response.status_mut() = StatusCode::CREATED;
    Ok(response)
}

async fn describe(app: State, Segments(name): Segments<String>, _: NoQuery) -> Result<Response> {
    Ok(reply::json(&describe_user(app.broker.access().user(&name)?)))
}

async fn delete(app: State, Segments(name): Segments<String>, _: NoQuery) -> Result<StatusCode> {
    app.broker.access().delete_user(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn whoami(app: State, _: NoQuery) -> Response {
    let grants = app.broker.user().grants().into_iter().map(Into::into).collect();
    reply::json(&api::Identity { name: app.broker.user().name().map(Into::into), grants })
}

fn read_grant(grant: Value<'_>) -> Result<Grant> {
    let [allow, lists @ ..] =
        grant.object()?.fields(["allow", "topics", "groups", "transactions"])?;
    let [topics, groups, transactions] =
        lists.map(|list| list.read(|it| Ok(it.string()?.into_owned())));
    let allow = allow.required()?.each_element(read_right)?;
    Ok(Grant { allow, topics: topics?, groups: groups?, transactions: transactions? })
}

fn read_right(right: Value<'_>) -> Result<Right> {
    let name = right.string()?;
    Right::named(&name).ok_or_else(|| right.refuse("\"read\", \"write\", \"admin\" or \"watch\""))
}
