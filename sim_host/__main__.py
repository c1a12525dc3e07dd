from sim_host.cli import main

main()
