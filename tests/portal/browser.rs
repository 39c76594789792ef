//! Chromium with JavaScript off. Every page that it shows must pass the accessibility check.

use serde_json::{Value, json};
use toolgate_tests::driven::Driven;

use crate::site::text;

pub struct Browser(Driven);

pub struct Page(pub Value);

impl Browser {
    pub fn start() -> Self {
        Self(Driven::start("browser.mjs"))
    }

    /// Opens a page of the portal, and signs in on the way if the provider asks.
    pub async fn open(&mut self, person: &str, url: &str) -> Page {
        let page = self.step(json!(["open", person, url])).await;
        let asks = text(&page.0["url"]).contains("/interaction/");
        if asks { self.press(person, "Continue", json!({"Account": person})).await } else { page }
    }

    /// Fills in `fields` by their labels, and presses the button or link with that name.
    pub async fn press(&mut self, person: &str, name: &str, fields: Value) -> Page {
        self.step(json!(["press", person, name, fields])).await
    }

    pub async fn unfold(&mut self, person: &str, summary: &str) {
        assert_eq!(self.0.ask(json!(["unfold", person, summary])).await, json!({}));
    }

    async fn step(&mut self, command: Value) -> Page {
        let page = self.0.ask(command.clone()).await;
        assert_eq!(page["faults"], json!([]), "{command}: {page:#}");
        Page(page)
    }
}

impl Page {
    pub fn text(&self) -> &str {
        text(&self.0["text"])
    }

    #[track_caller]
    pub fn says(self, phrases: &[&str]) -> Self {
        phrases
            .iter()
            .for_each(|phrase| assert!(self.text().contains(phrase), "no {phrase:?} in {:#}", self.0));
        self
    }

    #[track_caller]
    pub fn lacks(self, phrase: &str) -> Self {
        assert!(!self.text().contains(phrase), "{phrase:?} is in {:#}", self.0);
        self
    }
}
