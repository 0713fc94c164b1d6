fn main() -> std::process::ExitCode {
    secfs::command_line()
}
