use score_engine::Settings;
use score_engine::config::{CorrectorKind, Method};

#[test]
fn typed_setters_do_what_text_does() {
    let mut typed = Settings::preset("quick").unwrap();
    typed.optim().lr(1e-3).warmup(None);
    typed.sampling().corrector(CorrectorKind::Ald);
    let mut written = Settings::preset("quick").unwrap();
    written.set("optim.lr", "1e-3").unwrap();
    written.set("sampling.corrector", "ald").unwrap();

    let config = typed.finish().unwrap();
    assert_eq!(config, written.finish().unwrap());
    assert_eq!(config.optim().lr(), 1e-3);
    assert_eq!(config.optim().warmup(), 100);
    assert_eq!(config.sampling().method(), Method::Pc);
}
