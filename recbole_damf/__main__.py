from recbole_damf.cli.main import main

main()
