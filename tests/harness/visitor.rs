//! A stand-in for a browser that keeps cookies, for the requests that a real one would not send.

use std::collections::BTreeMap;

use reqwest::RequestBuilder;
use url::Url;

use crate::client::{self, Reply};

#[derive(Clone)]
pub struct Visitor {
    origin: String,
    http: reqwest::Client,
    cookies: BTreeMap<String, String>,
    pub form_token: String,
}

impl Visitor {
    pub fn of(origin: &str) -> Self {
        let http = client::builder().redirect(reqwest::redirect::Policy::none()).build().unwrap();
        Self { origin: origin.to_owned(), http, cookies: BTreeMap::new(), form_token: String::new() }
    }

    pub async fn signed_in(origin: &str, human: &str) -> Self {
        let mut visitor = Self::of(origin);
        let callback = visitor.until_the_callback(human).await;
        assert_eq!(visitor.get(&callback).await.status, 303);
        let page = visitor.get("/teams").await.body;
        visitor.form_token = between(&page, r#"name="form_token" value=""#, "\"").to_owned();
        visitor
    }

    /// Signs in at the provider, and returns the URL with the code that it sends the browser back to.
    pub async fn until_the_callback(&mut self, human: &str) -> String {
        let mut at = self.url("/sign-in");
        while at.path() != "/sign-in/callback" {
            let is_form = at.path().starts_with("/interaction/");
            let request = if is_form {
                self.form(at.as_str(), &format!("name={human}"))
            } else {
                self.http.get(at.clone())
            };
            let reply = self.send(request).await;
            assert_eq!(reply.status, 303, "{at}: {reply:?}");
            at = at.join(reply.header("location")).unwrap();
        }
        at.into()
    }

    fn url(&self, path: &str) -> Url {
        Url::parse(&self.origin).unwrap().join(path).unwrap()
    }

    pub fn request(&self, path: &str) -> RequestBuilder {
        self.http.get(self.url(path))
    }

    pub fn form(&self, path: &str, fields: &str) -> RequestBuilder {
        self.http
            .post(self.url(path))
            .header("content-type", "application/x-www-form-urlencoded")
            .body(fields.to_owned())
    }

    pub async fn get(&mut self, path: &str) -> Reply {
        self.send(self.request(path)).await
    }

    /// Posts as one of the portal's own pages would.
    pub async fn post(&mut self, path: &str, fields: &str) -> Reply {
        self.send(
            self.form(path, &format!("form_token={}&{fields}", self.form_token))
                .header("origin", &self.origin),
        )
        .await
    }

    pub async fn send(&mut self, request: RequestBuilder) -> Reply {
        let cookies: Vec<_> = self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply = Reply::to(request.header("cookie", cookies.join("; "))).await;
        for line in reply.headers.get_all("set-cookie") {
            let (name, value) = line.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.to_owned(), value.to_owned());
        }
        reply
    }
}

pub fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    text.split_once(before).unwrap_or_else(|| panic!("no {before} in {text}")).1.split(after).next().unwrap()
}
