from jaxstop.cli.app import main

main()
