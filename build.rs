fn main() {
    // The macro that embeds the console does not notice a new file.
    println!("cargo::rerun-if-changed=console/assets");
}
