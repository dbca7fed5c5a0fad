//! A path means the same whichever flag, key or variable gives it.

use super::*;

const MLP: &str = "model = 'mlp'\nmax_steps = 1\nbatch_size = 2\neval_limit = 2\nmlp.hidden = 4\n";

/// Makes `folder` an image set with two classes.
fn image_set(desk: &Desk, folder: &str) {
    for (shade, class) in ["train/a", "train/b", "val/a", "val/b"].into_iter().enumerate() {
        let class = desk.path(folder).join(class);
        fs::create_dir_all(&class).unwrap();
        image::RgbImage::from_pixel(32, 32, [60 * shade as u8; 3].into()).save(class.join("1.png")).unwrap();
    }
}

/// The `data` that a run recorded.
fn data_of(desk: &Desk, run: &str) -> PathBuf {
    let config: toml::Table = desk.read(&format!("{run}/config.toml")).parse().unwrap();
    let path = PathBuf::from(config["data"].as_str().unwrap());
    assert!(path.is_absolute(), "{}", path.display());
    path.canonicalize().unwrap()
}

#[cfg(unix)]
#[test]
fn a_tilde_is_the_home_folder_everywhere() {
    let desk = Desk::new();
    image_set(&desk, "home/set");
    desk.write("home/my.toml", format!("{MLP}data = '~/set'"));
    desk.write("home/bad", "not what is asked for");
    desk.write("home/bad.npz", "not what is asked for");
    let at_home = |line: &str, status| {
        let mut command = desk.command(line);
        command.env("HOME", desk.path("home")).env("FLEXTRAIN_CACHE", "~/cache");
        Desk::finish(command, status).1
    };
    at_home("run ~/my.toml --out=~/a", 0);
    assert_eq!(data_of(&desk, "home/a"), desk.path("home/set").canonicalize().unwrap());
    at_home("eval ~/a --data=~/set", 0);
    at_home("sweep ~/my.toml --out=~/sweep --dry-run", 0);
    at_home("plot ~/a --out=~/plots", 0);
    assert!(desk.path("home/plots/report.html").exists());
    for (line, status, path) in [
        ("fid ~/bad.npz ~/set", 1, "home/bad.npz: it is not"),
        ("fid ~/set ~/set --inception=~/bad", 1, "home/bad as Inception"),
        ("fid ~/set --save=~/bad", 2, "home/bad, which flextrain did not write"),
        ("fid ~/set ~/set", 1, "home/cache/pt_inception"),
        (&format!("{WGAN} --set fid.inception=~/bad"), 1, "home/bad as Inception"),
        (&format!("{WGAN} --set fid.statistics=~/bad.npz"), 1, "home/bad.npz: it is not"),
    ] {
        let said = at_home(line, status);
        assert!(said.contains(path), "{line}: {said}");
    }
    assert!(!desk.path("~").exists());
}

#[test]
fn every_path_in_a_config_is_found_beside_it() {
    let desk = Desk::new();
    image_set(&desk, "study/one");
    image_set(&desk, "study/two");
    let [one, two] = ["study/one", "study/two"].map(|set| desk.path(set).canonicalize().unwrap());
    let sweep = "[sweep]\ndata = ['one']\n[sweep.variants.listed]\n[sweep.variants.own]\ndata = 'two'";
    desk.write("study/my.toml", format!("{MLP}{sweep}"));
    desk.run("sweep study/my.toml --out out");
    assert_eq!(data_of(&desk, "out/listed_data=one_seed0"), one);
    assert_eq!(data_of(&desk, "out/own_seed0"), two);

    desk.expect("run study/my.toml", 2, "has a [sweep] table");
    // A flag's path is the shell's, and never the file's.
    desk.expect("run study/my.toml --format float32 --data one", 1, "one does not exist");
    desk.expect("run study/my.toml --format float32 --set data=", 2, "`data` is empty");

    desk.write("study/bad", "not what is asked for");
    for (key, message) in [("inception", "bad as Inception"), ("statistics", "bad: it is not an .npz")] {
        desk.write("study/gan.toml", format!("model = 'wgan'\nfid.{key} = 'bad'"));
        desk.expect(&WGAN.replacen("wgan", "run study/gan.toml", 1), 1, message);
    }
}

#[test]
fn a_path_in_a_config_never_starts_from_the_working_directory() {
    let desk = Desk::new();
    for set in ["set", "other", "study/set", "study/other"] {
        image_set(&desk, set);
    }
    let [beside, here] = ["study/set", "set"].map(|set| desk.path(set).canonicalize().unwrap());
    desk.write("study/my.toml", format!("{MLP}data = 'set'"));
    desk.run("run study/my.toml --out a");
    assert_eq!(data_of(&desk, "a"), beside);
    desk.run("sweep study/my.toml --set data=[set,other] --out b");
    assert_eq!(data_of(&desk, "b/flex16+5_data=set_seed0"), here);

    fs::remove_dir_all(beside).unwrap();
    desk.expect("run study/my.toml --out c", 1, "study/set does not exist");
    desk.expect("run mlp.toml --layers", 2, "for the built-in config, write mlp");
}
