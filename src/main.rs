fn main() -> std::process::ExitCode {
    flextrain::main()
}
