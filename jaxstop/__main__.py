from jaxstop.app.cli.app import main

main()
